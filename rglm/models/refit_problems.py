"""What a refit would have warned of, had the user fitted it."""

from __future__ import annotations

import copy
from typing import Any

from rglm.errors import RglmWarning


def problems_of(refit: Any) -> dict[type[RglmWarning], str]:
    """The first message of each category. The fitters' own checks run on a copy that collects, and does not warn."""
    found: dict[type[RglmWarning], str] = {}
    silent = copy.copy(refit)
    silent._note = lambda message, category: found.setdefault(category, message)
    silent._note_problems()
    return found
