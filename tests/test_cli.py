import json
import subprocess
import sys

import pandas as pd
import pytest
from support.glm_cases import CASES

import rglm
from rglm.cli import main


def test_the_main_job_prints_what_r_prints(tmp_path):
    (case,) = [case for case in CASES["glm"] if case["call"]["formula"] == "Days ~ Sex + Age + Eth + Lrn"]
    command = [sys.executable, "-m", "rglm", "Days ~ Sex + Age + Eth + Lrn", "quine", "--family", "poisson"]
    done = subprocess.run(command, capture_output=True, text=True, check=True, cwd=tmp_path)
    assert (done.stdout.splitlines(), done.stderr) == (case["summary"], "")


@pytest.mark.parametrize(
    ("flags", "fitter", "options"),
    [
        ("--family negbin --link sqrt", rglm.glm_nb, {"link": "sqrt"}),
        ("--model glm_nb --link sqrt", rglm.glm_nb, {"link": "sqrt"}),
        (
            "--family poisson --firth --offset log(phd)",
            rglm.glm,
            {"family": "poisson", "firth": True, "offset": "log(phd)"},
        ),
        (
            "--family quasipoisson --link sqrt --weights phd",
            rglm.glm,
            {"family": "quasipoisson(sqrt)", "weights": "phd"},
        ),
        ("--model hurdle --dist negbin", rglm.hurdle, {"dist": "negbin"}),
        ("--model zeroinfl --link probit --subset kid5<2", rglm.zeroinfl, {"link": "probit", "subset": "kid5<2"}),
    ],
)
def test_flags_reach_the_fitter(flags, fitter, options, tmp_path, capsys):
    data, path, saved = rglm.datasets.load("bioChemists"), tmp_path / "articles.csv", tmp_path / "fit.rglm"
    data.to_csv(path, index=False, sep=";", decimal=",")
    assert main(["art ~ fem + ment", str(path), *flags.split(), "--format", "json", "--save", str(saved)]) == 0
    printed, expected = json.loads(capsys.readouterr().out), fitter("art ~ fem + ment", data, **options)
    rows = printed["coefficients"]["count"] if "dist" in printed else printed["coefficients"]
    assert {row["term"]: row["estimate"] for row in rows[:3]} == pytest.approx(expected.coef("count").to_dict())
    assert rglm.load(saved).deviance() == pytest.approx(expected.deviance())


def test_every_option_that_a_message_may_ask_for(tmp_path, capsys):
    def slope(*arguments):
        assert main(["V2 ~ V1", *map(str, arguments), "--format", "json"]) == 0
        return json.loads(capsys.readouterr().out)["coefficients"][1]["estimate"]

    (tmp_path / "rows.txt").write_text("1\t2\n2\t7\n3\t6\n4\t99\n")
    assert slope(tmp_path / "rows.txt", "--no-header", "--nrows", 3, "--sep", r"\t") == pytest.approx(2)
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        for factor, name in enumerate(["3", "May", "June"], 1):
            pd.DataFrame({"V1": [1, 2, 3], "V2": [0, 5, 2 * factor]}).to_excel(book, sheet_name=name, index=False)
    assert [slope(tmp_path / "book.xlsx", "--sheet", sheet) for sheet in (2, 3)] == pytest.approx([2, 1])


def test_markdown_and_warnings(capsys):
    assert main(["HG ~ NV + PI", "endometrial", "--family", "binomial", "--format", "markdown"]) == 0
    out, err = capsys.readouterr()
    assert "| NV " in out
    assert err.startswith("rglm: warning: The data are separated")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["Days ~ Sx", "quine"], "Did you mean Sex?"),
        (["Days ~ (Sex", "quine"], "never closed"),
        (["Days ~ Sex", "absent.csv"], "no file 'absent.csv'"),
        (["Days ~ Sex", "quine", "--family", "poison"], "unknown family"),
        (["Days ~ Sex", "quine", "--model=glmmTMB", "--family=poisson(link=sqrt)", "--link=log"], "each name a link"),
        (["Days ~ (1 | Age)", "quine", "--model", "glmer", "--link", "log"], "needs --family"),
        (["Days ~ Sex", "quine", "--dist", "negbin"], "--dist needs --model"),
        (["Days ~ Sex", "quine", "--model", "hurdle", "--firth"], "neither --family nor --firth"),
        (["Days ~ Sex", "quine", "--format", "xml"], "invalid choice"),
        (["y ~ x", "rows.csv", "--save", "rows.csv"], "would overwrite"),
    ],
)
def test_errors_take_one_line(arguments, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rows.csv").write_text("x,y\n1,2\n2,3\n3,5\n")
    with pytest.raises(SystemExit) as stopped:
        sys.exit(main(arguments))
    out, err = capsys.readouterr()
    assert stopped.value.code in (1, 2)
    assert (out, err.count("\n")) == ("", 1)
    assert message in err


def test_show_config_names_the_kernel(kernel, capsys):
    rglm.show_config()
    assert f"kernel: {kernel}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "link", "warned"),
    [
        ("--family=", "identity", ["--family is empty"]),
        ("--family=poisson --link= --save=", "log", ["--link is empty", "--save is empty"]),
        ("--family=poisson(link=sqrt) --link=sqrt", "sqrt", []),
        ("--family=poisson(link=log) --link=sqrt", "sqrt", ["--family and --link each name a link"]),
    ],
)
def test_empty_and_repeated_flags_still_fit(flags, link, warned, capsys):
    assert main(["Days ~ Sex", "quine", "--format=json", *flags.split()]) == 0
    told = json.loads(capsys.readouterr().out)
    assert told["link"] == link
    assert all(map(str.startswith, told["warnings"], warned))
    assert len(told["warnings"]) == len(warned)
