"""Write this folder's CSV files, and the columns in catalogue.json, from the packages that publish the data.

Run ``python datasets/export.py``. It needs statsmodels, and R with jsonlite and the packages that the catalogue
names. To add a data set, give it an entry in catalogue.json (title, description, package, credit) and run this.
"""

from __future__ import annotations

import csv
import json
import subprocess
from pathlib import Path
from typing import Any

FOLDER = Path(__file__).parent

# Doubles travel in hexadecimal, which loses no bit.
R_EXPORT = """
name <- commandArgs(TRUE)[1]; package <- commandArgs(TRUE)[2]
d <- get(data(list = name, package = package))
column <- function(x) {
  type <- if (is.ordered(x)) "ordered" else if (is.factor(x)) "factor" else typeof(x)
  values <- ifelse(is.na(x), NA, if (is.double(x)) sprintf("%a", x) else as.character(x))
  c(list(type = type, values = values), if (is.factor(x)) list(levels = levels(x)))
}
about <- packageDescription(package)
rows <- if (!identical(rownames(d), as.character(seq_len(nrow(d))))) rownames(d)
found <- list(version = about$Version, licence = about$License, columns = lapply(d, column), rows = rows)
cat(jsonlite::toJSON(found, auto_unbox = TRUE, null = "null"))
"""


def from_r(name: str, package: str) -> dict[str, Any]:
    done = subprocess.run(
        ["Rscript", "-", name, package], input=R_EXPORT, stdout=subprocess.PIPE, text=True, check=True
    )
    found = json.loads(done.stdout)
    for column in found["columns"].values():
        if column["type"] == "double":
            column["values"] = [None if value is None else float.fromhex(value) for value in column["values"]]
    return found


def from_statsmodels(name: str) -> dict[str, Any]:
    import statsmodels.api as sm

    module = getattr(sm.datasets, name)
    frame = module.load_pandas().data
    columns = {label: {"type": "double", "values": frame[label].astype(float).tolist()} for label in frame}
    licence = " ".join(module.COPYRIGHT.split())
    if "permission" in licence:
        licence = f"statsmodels records for its own copy: {licence}"
    return {"version": sm.__version__, "licence": licence, "columns": columns, "rows": None}


def cell(value: str | float | None) -> str:
    if value is None:
        return "NA"
    return repr(value).removesuffix(".0") if isinstance(value, float) else value


def main() -> None:
    catalogue = json.loads((FOLDER / "catalogue.json").read_text(encoding="utf-8"))
    for name, entry in catalogue.items():
        found = from_statsmodels(name) if entry["package"] == "statsmodels" else from_r(name, entry["package"])
        cells = {label: [cell(value) for value in column.pop("values")] for label, column in found["columns"].items()}
        if found["rows"]:
            cells = {"": found["rows"], **cells}
        with (FOLDER / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file, lineterminator="\n").writerows([list(cells), *zip(*cells.values(), strict=True)])
        entry.update(
            version=found["version"], licence=found["licence"], row_names=bool(found["rows"]), columns=found["columns"]
        )
    (FOLDER / "catalogue.json").write_text(json.dumps(catalogue, indent=1) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
