"""Runs every vignette, and compares what each block prints with the text block after it.

``RGLM_REWRITE_VIGNETTES=1 pytest tests/test_vignettes.py`` rewrites those texts and the pictures instead. Read the
difference before you commit it: the prose quotes the numbers.
"""

import contextlib
import io
import os
import re
import shutil
import sys
import types
import warnings
from pathlib import Path

import pytest

import rglm
from rglm.engine import native

FOLDER = Path(__file__).resolve().parent.parent / "vignettes"
INDEX = FOLDER / "index.md"
VIGNETTES = [*sorted(set(FOLDER.glob("*.md")) - {INDEX}), FOLDER.parent / "README.md"]
REWRITE = os.environ.get("RGLM_REWRITE_VIGNETTES") == "1"
OPTIONAL = {"dask", "matplotlib", "pyarrow", "statsmodels"}

BLOCK = re.compile(r"^```python\n(?P<code>.*?)^```\n(?:\n```text\n(?P<output>.*?)^```\n)?", re.M | re.S)
# Fisher scoring takes R's steps, so its count is part of the result. Another fitter's count is not.
NEWTON_COUNT = re.compile(r"^(Number of (?!Fisher Scoring).*iterations.*: )\d+$", re.M)


def comparable(text):
    return NEWTON_COUNT.sub(r"\1N", text)


def run_block(code, name, scope):
    """What the code prints, with rglm's warnings where they arose. Any RuntimeWarning is still an error."""
    printed = io.StringIO()

    def show(message, category, *details):
        if issubclass(category, rglm.RglmWarning):
            print(f"{category.__name__}: {message}", file=printed)

    with warnings.catch_warnings(), contextlib.redirect_stdout(printed):
        warnings.simplefilter("always", rglm.RglmWarning)
        warnings.showwarning = show
        try:
            exec(compile(code, name, "exec"), scope)
        except ImportError as error:
            missing = getattr(error.__cause__ or error, "name", None) or ""
            if REWRITE or missing.partition(".")[0] not in OPTIONAL:
                raise
            pytest.skip(f"{name} is right up to the block that needs {missing}")
    text = "\n".join(line.rstrip() for line in printed.getvalue().splitlines()).strip("\n")
    return text + "\n" if text else ""


@pytest.mark.parametrize("path", VIGNETTES, ids=lambda path: path.stem)
def test_vignette_prints_what_it_shows(path, kernel, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # A real module, so that the classes which a vignette defines can be found again by name.
    module = types.ModuleType("vignette")
    monkeypatch.setitem(sys.modules, "vignette", module)
    rewriting = REWRITE and (kernel == "native" or native.extension is None)
    source = path.read_text(encoding="utf-8")

    def visit(block):
        name = f"{path.name}, line {source[: block.start()].count(chr(10)) + 1}"
        printed = run_block(block["code"], name, vars(module))
        if not rewriting:
            assert comparable(printed) == comparable(block["output"] or ""), name
        return f"```python\n{block['code']}```\n" + (f"\n```text\n{printed}```\n" if printed else "")

    renewed, n_blocks = BLOCK.subn(visit, source)
    assert n_blocks > 0
    pictures = re.findall(r"!\[[^\]]*\]\(images/([^)]+)\)", source)
    assert sorted(pictures) == sorted(picture.name for picture in tmp_path.glob("*.png"))
    if rewriting:
        path.write_text(renewed, encoding="utf-8")
        for picture in pictures:
            shutil.copyfile(tmp_path / picture, FOLDER / "images" / picture)


@pytest.mark.parametrize("path", VIGNETTES, ids=lambda path: path.stem)
def test_no_output_or_link_is_loose(path):
    prose = BLOCK.sub("", path.read_text(encoding="utf-8"))
    assert "```text" not in prose
    for target in re.findall(r"\]\(([^)#:]+)[)#]", prose):
        assert (path.parent / target).exists(), target


def test_porting_guide_names_every_public_function():
    guide = (FOLDER / "porting-from-r.md").read_text(encoding="utf-8")
    assert [
        name for name in rglm.__all__ if not name.endswith(("Fit", "Summary")) and not re.search(rf"\b{name}\b", guide)
    ] == []
