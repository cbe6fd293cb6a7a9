"""One way in for every kind of data file."""

from __future__ import annotations

import difflib
import os
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from rglm.errors import DataError, MissingExtraError
from rglm.memory import exhaustion_refused
from rglm.reading.decoding import CURE, file_content
from rglm.reading.options import ReadOptions


def read_data(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    encoding: str | None = None,
    skip: int | None = None,
    nrows: int | None = None,
    header: bool | None = None,
    na_strings: str | Iterable[str] = ("NA",),
    text: str | Iterable[str] = (),
    sheet: str | int | None = None,
    name: str | None = None,
) -> pd.DataFrame:
    """Read a table from a CSV, TSV, Excel, Parquet, Stata, SPSS, SAS, .rds or .rda file, compressed or not.

    The format, encoding, separator, decimal mark and header are found from the file. An option is needed only
    where the file can be read in two ways, and the message then names it.

    Parameters
    ----------
    path : str or path
        A file, or a folder of Parquet files.
    sep : str, optional
        The character between cells; ``" "`` means any run of spaces and tabs.
    decimal : {".", ","}, optional
    thousands : str, optional
        The mark between groups of digits.
    encoding : str, optional
        Such as ``"cp1250"``.
    skip : int, optional
        The number of lines above the header.
    nrows : int, optional
        The number of data rows to read.
    header : bool, optional
        Whether the table starts with its column names. Without them the columns are V1, V2 and so on.
    na_strings : str or list of str
        The cells that mean a missing value, besides empty ones.
    text : str or list of str
        Columns to keep as text, whatever they hold.
    sheet : str or int, optional
        A workbook's sheet, by name or by number from 1.
    name : str, optional
        The table to take from an R file or a SAS transport file that holds several.

    Returns
    -------
    pandas.DataFrame
        Factors and labelled columns are Categoricals, dates are `datetime.date`, and R's row names are the index.

    Raises
    ------
    DataError
        If the file is missing, damaged or ambiguous, or an option does not apply to it.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "trial.csv")
    ...     _ = path.write_text("Trial of May\\n\\ndose;cured\\n0,5;TRUE\\n1,25;FALSE\\n")
    ...     read_data(path)
       dose  cured
    0  0.50   True
    1  1.25  False
    """
    # The readers would add a tenth to the time of `import rglm`.
    from rglm.reading.formats import read_content, refuse_options
    from rglm.reading.parquet.partitions import read_folder

    options = ReadOptions(
        sep, decimal, thousands, encoding, skip, nrows, header, _strings(na_strings), _strings(text), sheet, name
    )
    file = Path(path).expanduser()
    if file.is_dir():
        refuse_options(options, (), f"{str(file)!r} is a folder")
        return read_folder(str(file))
    try:
        with exhaustion_refused("It", CURE):
            return read_content(file_content(file, options.nrows), options)
    except (MissingExtraError, Warning):
        raise
    except FileNotFoundError:
        raise DataError(f"There is no file {str(file)!r}.{_nearest(file)}") from None
    except (DataError, IsADirectoryError, PermissionError) as error:
        raise DataError(f"Cannot read {str(file)!r}. {getattr(error, 'strerror', error)}") from None
    except Exception as error:  # Each library has errors of its own for a broken file.
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        raise DataError(f"Cannot read {str(file)!r}. It may be damaged or cut short ({cause}).") from error


def _strings(given: str | Iterable[str]) -> tuple[str, ...]:
    return tuple(map(str, given)) if isinstance(given, Iterable) and not isinstance(given, str) else (str(given),)


def _nearest(file: Path) -> str:
    neighbours = [entry.name for entry in file.parent.glob("*")]
    nearest = difflib.get_close_matches(file.name, neighbours, n=1, cutoff=0.75)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""
