"""Means, totals, ratios and proportions from grouped sums."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import narwhals as nw
import numpy as np
import polars as pl

from survey_ext._arrays.grouping import Grouping
from survey_ext._arrays.sparse import one_hot, scipy_sparse
from survey_ext._arrays.types import Floats, Ints, Mask, Sparse
from survey_ext._errors import SurveyError, plural
from survey_ext._estimators.proportions import Proportions, read_levels
from survey_ext._estimators.selection import Selection
from survey_ext._frames.conditions import Condition
from survey_ext._frames.labels import Name
from survey_ext._frames.planned import PlannedTable
from survey_ext._frames.table import Table
from survey_ext._pushdown.engine import ROWS, attach, grouped, number
from survey_ext._pushdown.fit import SCOPE, WEIGHT, PushedSample, require_numbers
from survey_ext._results.labels import Labels
from survey_ext._results.naming import label_estimates
from survey_ext._weighting.step import ratio

Variable = tuple[Name | None, Name | None]  # numerator and denominator; None stands for 1


@dataclass(frozen=True)
class Question:
    verb: str
    variables: Sequence[Variable]
    by: tuple[Name, ...]
    conditions: Sequence[Condition]


@dataclass(frozen=True, eq=False)
class Part:
    """Totals of the residuals y - centre × x, for each variable and group: the engine's form of a `Term`."""

    table: PlannedTable
    keys: Sequence[Name]
    domain: pl.DataFrame  # the keys' combinations
    inside: Mask  # which of them count
    groups: Grouping  # of them
    variables: Sequence[Variable]
    centres: Floats  # variables × groups

    @property
    def size(self) -> int:
        return self.centres.size

    def names(self, tag: int) -> tuple[str, list[str], list[str]]:
        """The columns of `residuals`: the group, and each variable's residual and whether the row is used."""
        count = range(len(self.variables))
        return f"_survey_g{tag}", [f"_survey_z{tag}_{v}" for v in count], [f"_survey_u{tag}_{v}" for v in count]

    def residuals(self, frame: Any, tag: int) -> Any:
        group, residuals, flags = self.names(tag)
        inside = f"_survey_in{tag}"
        centres = {name: self.groups.spread(own) for name, own in zip(residuals, self.centres, strict=True)}
        lookup = {str(k): self.domain[str(k)] for k in self.keys} | {group: self.groups.codes, inside: self.inside}
        frame = attach(frame, pl.DataFrame(lookup | centres), self.keys)
        columns = {group: nw.col(group).fill_null(0)}
        for variable, residual, flag in zip(self.variables, residuals, flags, strict=True):
            top, bottom, known = _values(variable)
            used = known & nw.col(SCOPE) & nw.col(inside).fill_null(False)
            columns |= {flag: used, residual: nw.when(used).then(top - nw.col(residual) * bottom).otherwise(0.0)}
        return frame.with_columns(**columns)


@dataclass(frozen=True, eq=False)
class Answer:
    """Estimates whose gradient is `mix` times the parts' residuals."""

    question: Question
    value: Floats
    labels: Labels
    n: Ints
    parts: Sequence[Part]
    mix: Sparse  # estimates × the parts' totals
    domains: Sparse  # the same shape: which of those totals' rows each estimate uses
    sizes: Floats  # each domain's sum of weights


def _values(variable: Variable) -> tuple[nw.Expr, nw.Expr, nw.Expr]:
    top, bottom = (nw.lit(1.0) if name is None else number(name) for name in variable)
    return top, bottom, ~(top.is_null() | bottom.is_null() | nw.col(WEIGHT).is_null())


def answer(sample: PushedSample, table: PlannedTable, question: Question) -> Answer:
    return (_proportions if question.verb == "proportion" else _ratios)(sample, table, question)


def _domain(
    sample: PushedSample, table: PlannedTable, question: Question, extra: Sequence[Name], variables: Sequence[Variable]
) -> tuple[list[Name], pl.DataFrame, Selection]:
    """Sums by the grouping and condition columns. Conditions are then settled here, as for rows in memory."""
    keys = list(dict.fromkeys((*question.by, *extra, *(n for c in question.conditions for n in c.columns))))
    frame, weight = sample.prepare(nw.from_native(table.plan)), nw.col(WEIGHT)
    sums = {
        "_survey_found": (~weight.is_null()).cast(nw.Float64),
        SCOPE: nw.col(SCOPE).cast(nw.Float64),
        WEIGHT: weight * nw.col(SCOPE).cast(nw.Float64),
    }
    for v, variable in enumerate(variables):
        top, bottom, known = _values(variable)
        wild = (~(top + bottom).is_finite()).cast(nw.Float64)
        for name, value in {"y": weight * top, "x": weight * bottom, "w": weight, "n": nw.lit(1.0), "i": wild}.items():
            sums[f"_survey_{name}{v}"] = nw.when(known & nw.col(SCOPE)).then(value).otherwise(0.0)
    domain = grouped(table, frame, keys, sums, "the columns of by= and where=")
    if not domain["_survey_found"].sum() == domain[ROWS].sum() == sample.rows:
        raise SurveyError("The frame gave other rows when its query was run again. Save or cache it first.")
    small, inside = Table(domain), domain[SCOPE].to_numpy() > 0
    for condition in question.conditions:
        inside = inside & condition.evaluate(small, question.verb)[0]
    return keys, domain, Selection.of(question.verb, small, domain[WEIGHT].to_numpy(), inside, question.by)


def _ratios(sample: PushedSample, table: PlannedTable, question: Question) -> Answer:
    verb, variables = question.verb, question.variables
    for name in (name for variable in variables for name in variable if name is not None):
        require_numbers(table, name, verb)
    keys, domain, selection = _domain(sample, table, question, (), variables)
    groups, inside = selection.groups or Grouping.single(domain.height), selection.inside
    assert inside is not None

    def sums(name: str) -> Floats:
        columns = (domain[f"_survey_{name}{v}"].to_numpy() for v in range(len(variables)))
        return np.array([groups.sum(np.where(inside, column, 0)) for column in columns])

    for (top, bottom), wild in zip(variables, sums("i").sum(axis=1), strict=True):
        if wild:
            also = "" if bottom is None else f" or {bottom!r}"
            raise SurveyError(
                f"{verb}: the outcome {top!r}{also} is infinite in {plural(wild, 'row')}. Correct those rows."
            )
    n, tops, bottoms = sums("n").ravel().astype(np.int64), sums("y"), sums("x")
    value, centres, slopes = ratio(tops, bottoms, np.nan).ravel(), ratio(tops, bottoms), ratio(1.0, bottoms).ravel()
    if verb == "total":
        value, centres, slopes = np.where(n > 0, tops.ravel(), np.nan), np.zeros(tops.shape), np.ones(len(n))
    part = Part(table, keys, domain, inside, groups, variables, centres)
    names = [top if bottom is None else f"{top}/{bottom}" for top, bottom in variables]
    labels, each = label_estimates(selection, Table(domain), names), np.arange(len(n))
    return Answer(
        question, value, labels, n, [part], one_hot(each, len(n), slopes), one_hot(each, len(n)), sums("w").ravel()
    )


def _proportions(sample: PushedSample, table: PlannedTable, question: Question) -> Answer:
    """A pass for each variable, since their crossing could be as long as the frame."""
    parts, statistics, levels, domains, rows = [], [], [], [], []
    for name, _ in question.variables:
        assert name is not None
        keys, domain, selection = _domain(sample, table, question, [name], ())
        own, used, labels = read_levels(selection, name)
        statistic = Proportions(selection, [own], [used])
        cells = statistic.terms[0].groups
        assert cells is not None and used is not None
        parts.append(Part(table, keys, domain, used, cells, [(None, None)], np.zeros((1, cells.size))))
        statistics.append(statistic)
        levels.append(labels)
        group = one_hot(np.arange(cells.size) // own.size, selection.group_count)
        domains.append(group @ group.T)
        rows.append([statistic.domains.totals(domain[column].to_numpy()) for column in (SCOPE, WEIGHT)])
    diagonal = scipy_sparse().block_diag
    n, sizes = np.hstack(rows)
    return Answer(
        question,
        np.concatenate([statistic.value for statistic in statistics]),
        label_estimates(selection, Table(domain), [name for name, _ in question.variables], "level", levels),
        n.astype(np.int64),
        parts,
        diagonal([statistic.gradient().mix for statistic in statistics], format="csr"),
        diagonal(domains, format="csr"),
        sizes,
    )
