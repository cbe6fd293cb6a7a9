"""The rules of docs/architecture.md: no import runs upwards, and inference never asks which model it has."""

import ast
import importlib
from pathlib import Path

import pytest

import rglm
from rglm.loading import MODELS

ROOT = Path(rglm.__file__).parent
ANYWHERE = {"errors", "memory"}
BELOW_MODELS = {"families", "engine", "reading", "formula", "report", "samples", "storage", "inference"}
ALLOWED = {
    "errors": set(),
    "memory": set(),
    "datasets": set(),
    "families": set(),
    "reading": set(),
    "report": set(),
    "engine": {"families"},
    "config": {"engine"},
    "formula": {"engine"},
    "samples": {"families", "engine", "reading", "formula", "report"},
    "storage": {"families", "engine", "formula", "samples", "config"},
    "inference": {"families", "engine", "formula", "report", "samples"},
    "models": BELOW_MODELS,
    "functions": BELOW_MODELS | {"models"},
    "mixed_functions": {"functions", "models"},
    "loading": BELOW_MODELS | {"models"},
    "aliases": {"models"},
}
ON_TOP = {"__init__", "__main__", "cli", "sklearn"}
FOLDERS = set(MODELS.values())


def imported(source, package):
    """Every module or name that a source imports: anywhere in it, relatively, or by a call with a text."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Call) and "import" in ast.unparse(node.func) and node.args:
            texts = [part.value for part in ast.walk(node.args[0]) if isinstance(part, ast.Constant)]
            yield from (text for text in texts[:1] if isinstance(text, str))


def files_of(name):
    return sorted((ROOT / name).rglob("*.py")) if (ROOT / name).is_dir() else [ROOT / f"{name}.py"]


def imports_of(paths):
    for path in paths:
        yield from imported(path.read_bytes(), ".".join(path.relative_to(ROOT.parent).parts[:-1]))


@pytest.mark.parametrize(
    "source",
    [
        "import rglm.models.glm",
        "from rglm import models",
        "from .. import models",
        "def f():\n    from ..models.glm import glm",
        "importlib.import_module(f'rglm.models.{name}')",
        "__import__('rglm.models')",
    ],
)
def test_every_form_of_import_is_seen(source):
    assert any(name.startswith("rglm.models") for name in imported(source, "rglm.inference"))


def test_every_package_has_a_rule():
    assert {path.relative_to(ROOT).parts[0].removesuffix(".py") for path in ROOT.rglob("*.py")} == {*ALLOWED, *ON_TOP}


@pytest.mark.parametrize("package", ALLOWED)
def test_a_package_imports_only_what_lies_below_it(package):
    names = [name.split(".") for name in imports_of(files_of(package))]
    assert {"".join(name[1:2]) for name in names if name[0] == "rglm"} <= ALLOWED[package] | ANYWHERE | {package}
    assert package not in ("engine", "families") or "pandas" not in {name[0] for name in names}


def test_what_the_models_share_imports_no_model():
    shared = [path for path in files_of("models") if path.relative_to(ROOT).parts[1] not in FOLDERS]
    assert not {name.split(".")[2] for name in imports_of(shared) if name.startswith("rglm.models.")} & FOLDERS


@pytest.mark.parametrize("package", ["inference", "report"])
def test_no_function_asks_which_model_it_has(package):
    names = {*MODELS, "negbin", "firth", "gaussian", "poisson", "binomial", "Gamma"}
    for path in files_of(package):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Compare):
                assert not names & {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)}, path
            if isinstance(node, ast.Attribute):
                assert node.attr != "family", path
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance":
                assert "Fit" not in ast.unparse(node.args[1]), path


@pytest.mark.parametrize(
    "path",
    [
        "glm_result.GlmFit",
        "negbin.NegbinFit",
        "logistf_result.LogistfFit",
        "two_part_result.TwoPartFit",
        "glmnet_result.GlmnetFit",
        "glmnet_cv.CvGlmnetFit",
        "summary.Summary",
    ],
)
def test_a_result_class_imports_from_its_released_path(path):
    module, name = path.split(".")
    assert getattr(importlib.import_module(f"rglm.models.{module}"), name) is getattr(rglm, name)
