"""The source behind an Estimate from a frame that stays in its engine."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import narwhals as nw
import numpy as np

from survey_ext._arrays.grouping import Grouping
from survey_ext._arrays.sparse import one_hot, scipy_sparse
from survey_ext._arrays.types import Floats, Ints, Sparse
from survey_ext._cached import cached_property
from survey_ext._errors import SurveyError, check_choice, listing
from survey_ext._frames.planned import PlannedTable
from survey_ext._pushdown.engine import ROWS, grouped
from survey_ext._pushdown.fit import PLACE, WEIGHT, PushedSample
from survey_ext._pushdown.statistics import Answer, Part, answer
from survey_ext._pushdown.variance import PushedVariance, term_sums
from survey_ext._replication import Scheme
from survey_ext._results.source import Request, Source
from survey_ext._variance import methods
from survey_ext._variance.undefined import without_false_zeros
from survey_ext._weighting.step import ratio

_METHODS = {"delta": "delta method", "fixed_weights": "fixed weights"}


class PushedAnalysis(Source):
    def __init__(self, sample: PushedSample, answers: Sequence[Answer], scheme: Scheme | None) -> None:
        self.sample, self.answers, self.scheme = sample, answers, scheme
        self.value = np.concatenate([own.value for own in answers])
        self.parts = [part for own in answers for part in own.parts]
        diagonal = scipy_sparse().block_diag
        self.mix = scipy_sparse().csr_array(diagonal([own.mix for own in answers]))
        self.domains = scipy_sparse().csr_array(diagonal([own.domains for own in answers]))
        self._variances: dict[tuple[str, bool], Floats] = {}

    def _with_residuals(self, parts: Sequence[Part]) -> Any:
        """One frame for all parts, which may come from tables that `where` and `assign` derived from one."""
        start = _common_ancestor([part.table for part in parts])
        assert start is not None
        frame = self.sample.prepare(nw.from_native(start.plan), places=True)
        for tag, part in enumerate(parts):
            for table in reversed(_lineage(part.table)[: _lineage(part.table).index(start)]):
                if any(name in start for name in table.added):
                    raise start.refusal("a - b after assign() replaced a column needs the rows in memory")
                frame = nw.from_native(table.extend(frame.to_native(), table.added))
            frame = part.residuals(frame, tag)
        return frame

    @cached_property
    def _frame(self) -> Any:
        return self._with_residuals(self.parts)

    def _method(self, request: Request) -> str:
        name = request.method or ("replicates" if self.scheme else "delta")
        check_choice("se", "method", name, methods.NAMES)
        if name not in _METHODS or any(request.options.values()):
            options = f" with {', '.join(request.options)}" if request.options else ""
            raise self.sample.table.refusal(
                f'The variance method {name!r}{options} needs the rows in memory, unlike se(method="delta")'
            )
        methods.check_options(name, request.options, ("small_sample",))
        if reason := methods.published_objection(self.sample.recipe.design, [self.scheme]):
            raise SurveyError(f"The method {name!r} does not apply: {reason}")
        return name

    def variance(self, request: Request, full: bool) -> Floats:
        name = self._method(request)
        if (name, full) not in self._variances:
            sums = PushedVariance(self.sample, self._frame, self.parts, self.mix, self._by_place[0], name == "delta")
            variance = sums.variance(full)
            linear = np.concatenate([np.full(len(own.value), own.question.verb == "total") for own in self.answers])
            units, strata = self._touched(None)
            self._variances[name, full] = without_false_zeros(
                variance, self.value, units - strata, units, linear, self.names
            )
        return self._variances[name, full]

    def names(self, estimates: Ints) -> str:
        labels = [(own.labels, k) for own in self.answers for k in range(len(own.value))]
        return listing([f"({labels[k][0].name(labels[k][1])})" for k in estimates[:5]], len(estimates))

    @cached_property
    def _by_place(self) -> list[Sparse]:
        """(places × the parts' totals): the weighted residuals, and how many rows are used."""
        return term_sums(self.sample, self._frame, self.parts, PLACE, self.sample.places.height, [nw.col(WEIGHT), None])

    def _touched(self, mix: Sparse | None) -> tuple[Ints, Ints]:
        stage = self.sample.design.first
        used = (self.domains if mix is None else (mix != 0) @ self.domains) @ self._by_place[1].T

        def count(by: Grouping) -> Ints:
            return ((used @ one_hot(by.codes, by.size)) > 0).sum(axis=1)

        return self.rows_used(mix) if stage.units is None else count(stage.units), count(stage.row_strata)

    @cached_property
    def _patterns(self) -> tuple[Sparse, Floats]:
        """The kinds of row, by group and by which variables they have: (totals × kinds), and their counts."""
        names = [part.names(p) for p, part in enumerate(self.parts)]
        table = grouped(self.sample.table, self._frame, [n for g, _, flags in names for n in (g, *flags)], {}, "group")
        blocks = [
            one_hot(table[group].to_numpy(), part.groups.size, table[flag].to_numpy().astype(float)).T
            for part, (group, _, flags) in zip(self.parts, names, strict=True)
            for flag in flags
        ]
        return scipy_sparse().vstack(blocks, format="csr"), table[ROWS].to_numpy()

    def rows_used(self, mix: Sparse | None) -> Ints:
        if mix is None:
            return np.concatenate([own.n for own in self.answers])
        kinds, counts = self._patterns
        return (((mix != 0) @ self.domains @ kinds) > 0) @ counts

    def df(self, request: Request, mix: Sparse | None = None) -> Floats:
        self._method(request)
        units, strata = self._touched(mix)
        return (units - strata).astype(float)

    def methods(self) -> list[str]:
        return list(_METHODS)

    def describe(self, request: Request) -> str:
        return _METHODS[self._method(request)]

    def srs_variance(self, full: bool) -> Floats:
        (own,) = self.answers if len(self.answers) == 1 and not full else (None,)
        if own is None:
            raise self.sample.table.refusal("The design effect of a combination of estimates needs the rows in memory")
        if own.question.verb == "proportion":
            return ratio(own.value * (1 - own.value), own.n - 1, np.nan)
        part = own.parts[0]
        if own.question.verb == "total":
            part = replace(part, centres=np.nan_to_num(ratio(own.value, own.sizes)).reshape(part.centres.shape))
        group, residuals, _ = part.names(0)
        sums = {name: nw.col(WEIGHT) * nw.col(name) ** 2 for name in residuals}
        table = grouped(self.sample.table, self._with_residuals([part]), [group], sums, "group")
        groups = Grouping(table[group].to_numpy(), part.groups.size)
        spread = np.concatenate([groups.sum(table[name].to_numpy()) for name in residuals])
        return spread * own.mix.diagonal() ** 2 * ratio(own.sizes, own.n - 1, np.nan)

    def decompose(self, full: bool) -> tuple[Floats, Floats]:
        raise self.sample.table.refusal("The decomposition needs the rows in memory")

    def join(self, other: Source) -> Source | None:
        if not isinstance(other, PushedAnalysis):
            return None
        mine, theirs = self.sample, other.sample
        start = _common_ancestor([part.table for part in (*self.parts, *other.parts)])
        if start is None and not self._same_data(other):
            return None
        same = (mine.recipe.design, mine.recipe.steps) == (theirs.recipe.design, theirs.recipe.steps)
        if start is None or not same or any(name not in start for name in mine.recipe.weighting_columns):
            raise mine.table.refusal(
                "a - b of two Surveys of the same rows needs those rows in memory, unless both estimates come from "
                "one Survey"
            )
        return PushedAnalysis(mine, [*self.answers, *other.answers], self.scheme or other.scheme)

    def _same_data(self, other: PushedAnalysis) -> bool:
        """Two queries hold one sample if they have as many rows and give the same answer to one question."""
        own, table = self.answers[0], other.parts[0].table
        if self.sample.rows != other.sample.rows or not set(self.parts[0].table.names) <= set(table.names):
            return False
        try:
            again = answer(self.sample, table, own.question).value
        except SurveyError:
            return False
        return again.shape == own.value.shape and np.allclose(again, own.value, rtol=1e-11, atol=0, equal_nan=True)


def _lineage(table: PlannedTable) -> list[PlannedTable]:
    return [table, *([] if table.parent is None else _lineage(table.parent))]


def _common_ancestor(tables: Sequence[PlannedTable]) -> PlannedTable | None:
    lineages = [_lineage(table) for table in tables]
    return next((table for table in lineages[0] if all(table in own for own in lineages)), None)
