"""Brings the README, the vignettes and the other pages outside docs/ into the MkDocs site."""

from __future__ import annotations

import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
OUTSIDE = ["README.md", "CONTRIBUTING.md", "LICENSE", "datasets/README.md", "vignettes/*.md", "vignettes/images/*"]

_sources: dict[str, str] = {}


def _in_site(path: str) -> str:
    return "index.md" if path == "README.md" else path.removeprefix("docs/")


def on_files(files: Files, config: Any) -> Files:
    for path in [path for pattern in OUTSIDE for path in sorted(ROOT.glob(pattern))]:
        source = path.relative_to(ROOT).as_posix()
        _sources[_in_site(source)] = source
        files.append(File.generated(config, _in_site(source), abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Links are written to work in the repository. Point them to the same files in the site."""
    here = page.file.src_uri
    folder = posixpath.dirname(_sources.get(here, f"docs/{here}"))

    def moved(link: re.Match[str]) -> str:
        target = _in_site(posixpath.normpath(posixpath.join(folder, link[1])))
        return f"]({posixpath.relpath(target, posixpath.dirname(here) or '.')}"

    return re.sub(r"\]\(([\w./-]+)(?=[)#])", moved, markdown)
