"""What the records of all mixed models share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from rglm.engine.mixed.terms import MixedEstimate
from rglm.formula.formula import Formula, Layout
from rglm.formula.groupings import Grouping, GroupLevels
from rglm.formula.random_terms import Bar, read_mixed_formula
from rglm.models.base import Model
from rglm.models.mixed.result import MixedFit
from rglm.models.record import finished
from rglm.samples.dataless import DatalessSample
from rglm.samples.grouped import DatalessGroupedSample, GroupedSample
from rglm.samples.responses import ResponseRule
from rglm.storage.archive import Record, require
from rglm.storage.design import read_coding, write_coding
from rglm.storage.samples import read_sample


def mixed_fields(fit: MixedFit) -> dict[str, Any]:
    estimate, groupings = fit._estimate, fit._sample.groupings
    return {
        "model": fit._name,
        "formulas": [str(formula) for formula in fit._sample.formulas.written],
        "parameters": estimate.parameters,
        "covariance": estimate.covariance,
        "undetermined": estimate.undetermined,
        "objective": float(estimate.log_likelihood),
        "sigma": float(estimate.sigma),
        "random_terms": [
            _write_grouping(grouping) | {"root": root, "modes": modes}
            for grouping, root, modes in zip(groupings, estimate.roots, estimate.modes, strict=True)
        ],
        "smallest_deviations": fit._smallest_deviations,
    } | ({"modes_on_edge": True} if estimate.modes_on_edge else {})


def _write_grouping(grouping: Grouping) -> dict[str, Any]:
    return {
        "text": grouping.bar.text,
        "part": grouping.part,
        "factors": [{"labels": labels} for labels in grouping.groups.labels],
        "levels": grouping.groups.cells,
        "variables": [write_coding(text, coding) for text, coding in grouping.codings.items()],
    }


def _read_grouping(record: Record, bars: tuple[Bar, ...]) -> Grouping:
    known = {(bar.text, bar.part): bar for bar in bars}
    require((key := (record.text("text"), record.count("part"))) in known, "a random term is not in the formula")
    labels = [factor.texts("labels") for factor in record.records("factors")]
    cells = record.array("levels", "i", None, len(known[key].factors))
    is_labelled = len(labels) == cells.shape[1] and ((cells >= 0) & (cells < [len(own) for own in labels])).all()
    require(is_labelled and len(np.unique(cells, axis=0)) == len(cells) > 0, "the levels of a group are impossible")
    codings = {own.text("text"): read_coding(own, True) for own in record.records("variables")}
    described = codings.keys() == set(Layout(Formula(None, [known[key].effects]), 1).coded)
    require(described, "a variable of a random term is not described")
    return Grouping(known[key], GroupLevels(labels, cells), codings)


def read_grouped_sample(
    record: Record, rule: ResponseRule, env: Mapping[str, Any], *, reorders: bool
) -> tuple[GroupedSample, dict[str, Any]]:
    """The sample, and the ``env`` for further fits."""
    fixed, env = read_sample(record.record("sample"), rule, env)
    texts = record.texts("formulas")
    require(len(texts) == len(rule.parts) == len(fixed.blueprint.parts), "the model has the wrong number of parts")
    formulas = read_mixed_formula(texts)
    groupings = [_read_grouping(term, formulas.bars) for term in record.records("random_terms")]
    require(len(groupings) == len(formulas.bars), "the random terms are not those of the formula")
    if isinstance(fixed, DatalessSample):
        sample: GroupedSample = DatalessGroupedSample(fixed.blueprint, rule, formulas, groupings)
    else:
        needed = {node.text for bar in formulas.bars for node in bar.variables}
        require(needed <= fixed.frame.values.keys(), "a variable of a random term is not described")
        sample = GroupedSample(fixed.frame, rule, formulas, reorders)
        found, saved = (
            [(own.bar.text, own.levels, own.columns) for own in side] for side in (sample.groupings, groupings)
        )
        require(found == saved, "the data do not give the groups that the model was fitted to")
    sample.names, sample.counts, sample.n_missing = fixed.names, fixed.counts, fixed.n_missing
    return sample, env


def read_mixed_estimate(record: Record, sample: GroupedSample, n_constants: int = 0) -> MixedEstimate:
    """``n_constants`` counts the columns that the engine had beyond the sample's, such as log θ."""
    kept = record.array("estimated", "b", sum(map(len, sample.names)) + n_constants)
    require(kept[len(kept) - n_constants :].all(), "a parameter of the family is marked as aliased")
    size, terms = int(np.count_nonzero(kept)), list(zip(record.records("random_terms"), sample.groupings, strict=True))
    return MixedEstimate(
        record.numbers("parameters", size),
        kept,
        record.numbers("covariance", size, size),
        record.array("undetermined", "b", size),
        record.number("objective"),
        record.count("iterations"),
        record.flag("converged"),
        [term.numbers("root", len(own.columns), len(own.columns)) for term, own in terms],
        record.number("sigma"),
        [term.numbers("modes", own.n_levels, len(own.columns)) for term, own in terms],
        "modes_on_edge" in record and record.flag("modes_on_edge"),
    )


def finished_mixed(fit: MixedFit, record: Record) -> Model:
    fit._smallest_deviations = record.numbers("smallest_deviations", len(fit._estimate.roots))
    return finished(fit, record)
