"""R's .rds and .rda files. They are parsed, and nothing in them is run."""

from __future__ import annotations

import numpy as np
import pandas as pd

from rglm.errors import DataError
from rglm.reading.options import ReadOptions
from rglm.reading.r.frames import FrameBuilder, is_frame
from rglm.reading.r.objects import RObject, parse
from rglm.reading.r.vectors import Decoder

R_SIGNATURE = rb"RD[ABX][23]\r?\n[ABX]\r?\n|X\n\0\0\0|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n"


def read_r(data: bytes, options: ReadOptions) -> pd.DataFrame:
    content, stated_encoding = parse(data)
    decoder = Decoder(options.encoding, stated_encoding)
    frames = _named_frames(content, decoder)
    if not frames:
        raise DataError("It holds no data frame. In R, save as.data.frame() of the object.")
    if options.name is None and len(frames) > 1:
        raise DataError(f"It holds several data frames. Pass name= one of {list(frames)}.")
    if options.name is not None and options.name not in frames:
        cure = "Its one data frame has no name, so leave name= out" if "" in frames else f"It has {list(frames)}"
        raise DataError(f"It holds no data frame {options.name!r}. {cure}.")
    # R's NA is a signalling NaN, which NumPy reports as invalid on some processors.
    with np.errstate(invalid="ignore"):
        return FrameBuilder(decoder).build(frames[options.name or next(iter(frames))])


def _named_frames(content: RObject, decoder: Decoder) -> dict[str, RObject]:
    """The data frames of a workspace or a list; one without a name in a list is known by its number."""
    if is_frame(content):
        return {"": content}
    if content.kind == "pairlist":
        names = [decoder.strings(tag.values, "A name")[0] if tag.kind == "symbol" else "" for tag in content.tags]
    elif content.kind == "list":
        names = decoder.attribute(content, "names", "A name") or [""] * len(content.values)
    else:
        return {}
    frames: dict[str, RObject] = {}
    for number, (name, item) in enumerate(zip(names, content.values, strict=True), 1):
        if is_frame(item):
            frames[name if name and name not in frames else str(number)] = item
    return frames
