"""An R data frame as a pandas one. What pandas has no type for goes into ``attrs``, in plain types."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from rglm.errors import warn
from rglm.memory import check_fits
from rglm.reading.columns import row_index, with_names
from rglm.reading.r import times
from rglm.reading.r.objects import RObject
from rglm.reading.r.streams import CURE, damaged
from rglm.reading.r.vectors import NUMERIC_KINDS, TEXT_KINDS, Decoder, doubles, length, numbers

_VECTOR_KINDS = (*NUMERIC_KINDS, *TEXT_KINDS)
_CONTRAST_NAMES = ("contr.treatment", "contr.sum", "contr.helmert", "contr.poly", "contr.SAS")
_PLAIN_CLASSES = {"AsIs", "ts", "mts", "matrix", "array", "table", "numeric", "integer", "character", "logical"}
_PLAIN_CLASSES |= {"yearmon", "yearqtr"}  # Their numbers are years.
_LABELLED_CLASSES = {"haven_labelled", "haven_labelled_spss", "labelled", "labelled_spss"}
_CLOCK_FIELDS = ("sec", "min", "hour", "mday", "mon", "year", "isdst", "gmtoff")


def is_frame(thing: RObject) -> bool:
    # An S4 class that extends data.frame names it in an attribute of its own.
    classes = [thing.attributes.get(name) for name in ("class", ".S3Class")]
    return thing.kind == "list" and any(
        found and found.kind == "character" and b"data.frame" in found.values for found in classes
    )


class FrameBuilder:
    """Builds one data frame."""

    def __init__(self, decoder: Decoder) -> None:
        self.decoder = decoder
        self.attrs: dict[str, dict[str, Any]] = {}
        self._time_units: dict[str, str] = {}
        self._plain_durations: list[str] = []

    def build(self, source: RObject) -> pd.DataFrame:
        row_names = self._row_names(source)
        n_rows = row_names if isinstance(row_names, int) else len(row_names)
        check_fits(16 * n_rows * len(source.values), f"A table of {n_rows:,} rows", CURE)
        names, columns = [], []
        for name, column in self._columns(source, ""):
            if len(column) == n_rows:
                names.append(name)
                columns.append(column)
            else:
                warn(f"Column {name!r} has {len(column):,} values for {n_rows:,} rows, so it was left out.")
        frame = with_names(pd.DataFrame(dict(enumerate(columns)), index=pd.RangeIndex(n_rows), copy=False), names)
        if not isinstance(row_names, int):
            frame.index = row_index(row_names)
        frame.attrs = self.attrs
        self._warn_of_mixed_units()
        return frame

    def _warn_of_mixed_units(self) -> None:
        """R converts a difftime that meets another unit of time. Plain numbers cannot."""
        if self._plain_durations and len(set(self._time_units.values())) > 1:
            name = self._plain_durations[0]
            other = next(key for key, unit in self._time_units.items() if unit != self._time_units[name])
            durations = ", ".join(f"{key!r} ({self._time_units[key]})" for key in self._plain_durations)
            warn(
                f"These durations were read as plain numbers: {durations}. Their slopes are R's, but convert them "
                f"before you add or compare them to a time in another unit, such as {other!r}."
            )

    def _row_names(self, source: RObject) -> Any:
        """The names of the rows, or their number if they have none."""
        stored = source.attributes.get("row.names")
        if stored is None or stored.kind not in _VECTOR_KINDS or not length(stored):
            return max((length(column) for column in source.values if column.kind in _VECTOR_KINDS), default=0)
        found = self._plain(stored, "The row names")
        is_count = stored.kind not in TEXT_KINDS and len(found) == 2 and np.isnan(found[0])
        return abs(int(found[1])) if is_count else found

    def _columns(self, source: RObject, prefix: str) -> Iterator[tuple[str, Any]]:
        names = self.decoder.attribute(source, "names", "The header") or [None] * len(source.values)
        for number, (given, column) in enumerate(zip(names, source.values, strict=True), 1):
            name = prefix + (given or f"V{number}")
            if is_frame(column):
                yield from self._columns(column, f"{name}.")
            elif column.kind not in (*_VECTOR_KINDS, "list"):
                warn(f"Column {name!r} was left out: only R can read its kind of object ({column.kind}).")
            else:
                yield from self._split(name, column, self._typed(name, column))

    def _split(self, name: str, column: RObject, values: Any) -> Iterator[tuple[str, Any]]:
        """A matrix gives a column for each of its own, named as R prints them."""
        shape = doubles(column.attributes["dim"]) if "dim" in column.attributes else [len(values)]
        height = int(shape[0])
        width = len(values) // height if height else int(np.prod(shape[1:]))
        if width == 1:
            yield name, values
            return
        check_fits(1000 * width, f"Column {name!r}, a matrix of {width:,} columns,", CURE)
        labels: list[Any] = [None] * width
        if len(shape) == 2 and (axes := column.attributes.get("dimnames")) and axes.values[1].kind in TEXT_KINDS:
            labels = self.decoder.strings(axes.values[1], f"Column {name!r}")
        for j, label in enumerate(labels):
            yield f"{name}.{label or j + 1}", values[j * height : (j + 1) * height]

    def _typed(self, name: str, column: RObject) -> Any:
        where = f"Column {name!r}"
        classes = self.decoder.attribute(column, "class", where)
        zone = next(iter(self.decoder.attribute(column, "tzone", where)), None)
        if {"Date", "POSIXct", "POSIXlt"}.intersection(classes):
            self._time_units[name] = "days" if "Date" in classes else "secs"
        if "POSIXlt" in classes:
            fields = dict(zip(self.decoder.attribute(column, "names", where), column.values, strict=True))
            return times.clock_times({key: doubles(fields[key]) for key in _CLOCK_FIELDS if key in fields}, zone, where)
        if column.kind in NUMERIC_KINDS:
            if "factor" in classes:
                return self._factor(name, column, "ordered" in classes)
            if "Date" in classes:
                return times.dates(doubles(column), where)
            if "POSIXct" in classes:
                return times.instants(doubles(column), zone, where)
            if "difftime" in classes or "ITime" in classes:
                unit = (self.decoder.attribute(column, "units", where) or ["secs"])[0]
                self._declare("units", name, unit)
                if classes[0] == "difftime":  # The others are times of day.
                    self._time_units[name] = unit
                    self._plain_durations += [name] * (unit != "days")
                # A fit counts pandas' durations in days, and R's in their own unit.
                return times.durations(doubles(column)) if unit == "days" else doubles(column)
            if "integer64" in classes and column.kind == "double":
                whole = column.values.astype(np.float64).view(np.int64)
                missing = whole == np.iinfo(np.int64).min
                return pd.arrays.IntegerArray(whole, missing) if missing.any() else whole
        if _LABELLED_CLASSES.intersection(classes) and column.kind != "list":
            return self._labelled(name, column)
        if column.kind != "list" and not _PLAIN_CLASSES.issuperset(classes):
            warn(f"{where} has the class {classes[0]!r}, which pandas lacks. It holds the plain values that R stores.")
        if "tsp" in column.attributes:
            start, end, frequency = doubles(column.attributes["tsp"]).tolist()
            self._declare("time_series", name, {"start": start, "end": end, "frequency": frequency})
        return self._plain(column, where)

    def _declare(self, topic: str, name: str, declaration: Any) -> None:
        self.attrs.setdefault(topic, {})[name] = declaration

    def _plain(self, vector: RObject, where: str) -> Any:
        if vector.kind in TEXT_KINDS:
            strings = self.decoder.strings(vector, where)
            return pd.Series(strings, dtype=pd.Series([""]).dtype).array
        return self._cells(vector, where) if vector.kind == "list" else numbers(vector)

    def _cells(self, column: RObject, where: str) -> Any:
        """A list column, with an array in each cell."""
        cells = np.full(len(column.values), None, dtype=object)
        is_whole = True
        for row, item in enumerate(column.values):
            if item.kind in _VECTOR_KINDS and "class" not in item.attributes:
                cells[row] = np.asarray(self._plain(item, where))
            elif item.kind != "NULL":
                is_whole = False
        if not is_whole:
            warn(f"{where} is a list. Those of its cells that are not plain vectors were read as missing.")
        return cells

    def _factor(self, name: str, column: RObject, ordered: bool) -> pd.Categorical:
        stored = column.attributes.get("levels", RObject("character", [], np.empty(0, dtype=np.int32)))
        given = self._as_list(stored, f"Column {name!r}")
        na_level = "<NA>" if "NA" in given else "NA"
        labels = [na_level if label is None else str(label) for label in given]
        positions, levels = pd.factorize(pd.Index(labels))
        codes = np.nan_to_num(doubles(column)).astype(np.int64)
        if ((codes < 0) | (codes > len(labels))).any():
            raise damaged(f"column {name!r} has a code without a level")
        if "contrasts" in column.attributes:
            self._contrasts(name, column.attributes["contrasts"], levels.tolist())
        return pd.Categorical.from_codes(np.append(-1, positions)[codes], levels, ordered=ordered)

    def _contrasts(self, name: str, stored: RObject, levels: list[str]) -> None:
        where = f"Column {name!r}"
        if stored.kind in TEXT_KINDS:
            function = self.decoder.strings(stored, where)[0]
            if function in _CONTRAST_NAMES:
                return self._declare("contrasts", name, {"levels": levels, "name": function})
            what = f"the contrasts {function!r}, which only R can compute"
        elif (matrix := _matrix(stored)) is not None and len(matrix) == len(levels) and np.isfinite(matrix).all():
            axes = stored.attributes.get("dimnames")
            has_names = axes is not None and axes.values[1].kind in TEXT_KINDS
            columns = self.decoder.strings(axes.values[1], where) if axes and has_names else None
            return self._declare("contrasts", name, {"levels": levels, "matrix": matrix.tolist(), "columns": columns})
        else:
            what = "contrasts that are not a plain matrix with a row for each level"
        warn(f"{where} has {what}. A fit uses the default ones, unless you give it the matrix in contrasts=.")

    def _labelled(self, name: str, column: RObject) -> Any:
        """The codes, which are what R fits, without those that are declared missing."""
        where, attributes = f"Column {name!r}", column.attributes
        values = pd.Series(self._plain(column, where))
        if "na_values" in attributes:
            values = values.mask(values.isin(self._as_list(attributes["na_values"], where)))
        if "na_range" in attributes:
            values = values.mask(values.between(*doubles(attributes["na_range"])))
        if (labels := attributes.get("labels")) and labels.kind in _VECTOR_KINDS:
            pairs = zip(self._as_list(labels, where), self.decoder.attribute(labels, "names", where), strict=False)
            self._declare("value_labels", name, [[code, label] for code, label in pairs if pd.notna(code)])
        if column.kind == "double":
            # haven writes the letter of a tagged NA into the fourth byte of the NaN.
            tags = column.values[np.isnan(doubles(column))].astype(">f8").view(np.uint8)[3::8]
            if tags.any():
                warn(f"{where} has tagged missing values. They are missing here too, but without their tags.")
        return values.array

    def _as_list(self, vector: RObject, where: str) -> list[Any]:
        return self.decoder.strings(vector, where) if vector.kind in TEXT_KINDS else numbers(vector).tolist()


def _matrix(stored: RObject) -> Any:
    shape = stored.attributes.get("dim")
    is_matrix = stored.kind in NUMERIC_KINDS and length(stored) and shape is not None and length(shape) == 2
    return doubles(stored).reshape(numbers(shape), order="F") if shape and is_matrix else None
