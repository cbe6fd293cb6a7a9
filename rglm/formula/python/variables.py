"""formulaic's factors as nodes that tell which columns they read. Only formulaic evaluates them."""

from __future__ import annotations

import ast
from typing import Any

from formulaic.utils.code import sanitize_variable_names

from rglm.errors import FormulaError
from rglm.formula.syntax import NOWHERE, Call, Chain, Constant, Name, Node

_OPERATORS = {ast.Add: "+", ast.FloorDiv: "%/%", ast.Mod: "%%"}


def is_literal(factor: Any) -> bool:
    return bool(factor.eval_method.value == "literal")


def _tree(factor: Any) -> tuple[ast.expr, dict[str, str]]:
    """A Python factor's syntax, and the names in backticks that its identifiers stand for."""
    aliases: dict[str, str] = {}
    try:
        return ast.parse(sanitize_variable_names(factor.expr, {}, aliases), mode="eval").body, aliases
    except SyntaxError as error:
        raise FormulaError(f"{factor.expr} is not a Python expression: {error.msg}.") from None


def identifiers(factor: Any) -> set[str]:
    """All that a factor may look up, functions and modules included."""
    if factor.eval_method.value == "lookup":
        return {factor.expr}
    tree, aliases = _tree(factor)
    return {aliases.get(node.id, node.id) for node in ast.walk(tree) if isinstance(node, ast.Name)}


def node_of(factor: Any) -> Node:
    """The node's text is the factor as it is written in a formula, with its backticks or braces."""
    if factor.eval_method.value == "lookup":
        name = Name(factor.expr)
        name.text = factor.expr if factor.expr.replace(".", "_").isidentifier() else f"`{factor.expr}`"
        return name
    tree, aliases = _tree(factor)
    node = _outline(tree, aliases)
    if isinstance(tree, ast.Call) and isinstance(node, Call):
        node.text = factor.expr
        return node
    is_bare_call = isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name)
    return Node(factor.expr if is_bare_call else f"{{{factor.expr}}}", [node], NOWHERE)


def _outline(tree: ast.AST, aliases: dict[str, str]) -> Node:
    """Enough of an expression to find its columns, a logarithm of the response, or a rounding."""
    if isinstance(tree, ast.Name):
        return Name(aliases.get(tree.id, tree.id))
    if isinstance(tree, ast.Constant) and isinstance(tree.value, (int, float)):
        return Constant(tree.value, repr(tree.value))
    if isinstance(tree, ast.BinOp) and type(tree.op) in _OPERATORS:
        return Chain([_outline(tree.left, aliases), _outline(tree.right, aliases)], [_OPERATORS[type(tree.op)]])
    if isinstance(tree, ast.Call):
        function = ast.unparse(tree.func).removeprefix("np.")
        if function == "Q" and tree.args and isinstance(tree.args[0], ast.Constant):
            return Name(str(tree.args[0].value))
        if function.isidentifier() and function not in aliases:
            arguments = [_outline(argument, aliases) for argument in (*tree.args, *tree.keywords)]
            return Call(function, arguments, [None] * len(arguments), NOWHERE)
    return Node(ast.unparse(tree), [_outline(child, aliases) for child in ast.iter_child_nodes(tree)], NOWHERE)
