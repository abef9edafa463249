"""The source behind every design-based Estimate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from survey_ext import _limits
from survey_ext._arrays.types import Floats, Ints, Sparse
from survey_ext._errors import SurveyError
from survey_ext._frames.fingerprint import same_values
from survey_ext._results.source import Request, Source
from survey_ext._variance import lu_gelman, methods
from survey_ext._variance.measured import Measured, Piece
from survey_ext._variance.undefined import without_false_zeros


class Analysis(Source):
    def __init__(self, pieces: Sequence[Piece]) -> None:
        self.measured = Measured(pieces)
        self.value = self.measured.value
        self._variances: dict[Any, Floats] = {}

    def variance(self, request: Request, full: bool) -> Floats:
        method = methods.settle(self.measured, request)
        if (method.key, full) not in self._variances:
            if full:
                _limits.check_limit(
                    "The number of estimates in a covariance",
                    len(self.value),
                    _limits.COVARIANCE_SIDE,
                    "Use fewer groups.",
                )
            variance = method.variance(self.measured, full)
            self._variances[method.key, full] = self._without_false_zeros(variance, method.df(self.measured, None))
        return self._variances[method.key, full]

    def _without_false_zeros(self, variance: Floats, df: Floats) -> Floats:
        measured = self.measured
        linear = np.concatenate([np.full(len(p.statistic.value), p.statistic.is_linear) for p in measured.pieces])
        return without_false_zeros(variance, self.value, df, measured.units_and_strata()[0], linear, measured.names)

    def df(self, request: Request, mix: Sparse | None = None) -> Floats:
        return methods.settle(self.measured, request).df(self.measured, mix)

    def rows_used(self, mix: Sparse) -> Ints:
        return self.measured.touched(None, mix)

    def methods(self) -> list[str]:
        return methods.applicable(self.measured)

    def describe(self, request: Request) -> str:
        return methods.settle(self.measured, request).description

    def srs_variance(self, full: bool) -> Floats:
        return lu_gelman.unbiased_srs(self.measured, full)

    def decompose(self, full: bool) -> tuple[Floats, Floats]:
        undefined = 0 * self.variance(Request("decomposition"), full)
        return lu_gelman.within(self.measured, full) + undefined, lu_gelman.between(self.measured, full) + undefined

    def join(self, other: Source) -> Source | None:
        if not isinstance(other, Analysis):
            return other.after(self)
        mine, theirs = self.measured.pieces, other.measured.pieces
        if not same_rows(mine[0], theirs[0]):
            return None
        first, second = (replace(a.measured.design.settings, weight=None) for a in (self, other))
        if first != second:
            raise SurveyError(
                "a - b: both estimates are from the same rows, but declare different strata, clusters or fpc, so their "
                "covariance is not defined. Compute both from one design."
            )
        return Analysis([*mine, *theirs])


def same_rows(first: Piece, second: Piece) -> bool:
    """Whether two estimates are from one sample, also where `.survey` was called on the frame twice."""
    if first.sample is second.sample:
        return True
    shared = [name for name in (*first.outcomes, *second.outcomes) if name in first.rows and name in second.rows]
    if len(first.rows) != len(second.rows) or not shared:
        return False
    design = [
        n for p in (first, second) for n in p.sample.design.settings.columns if n in first.rows and n in second.rows
    ]
    # The rows that a filter took from a carrying frame are null, but keep their weights.
    filtered = np.array_equal(first.sample.weights, second.sample.weights)
    return all(
        same_values(first.rows.column(name), second.rows.column(name), skip_nulls=filtered)
        for name in dict.fromkeys(shared + design)
    )
