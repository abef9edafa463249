"""Variance from replicates, around the full-sample estimate."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from survey_ext import _limits
from survey_ext._arrays.types import Floats, Ints, Sparse
from survey_ext._errors import warn
from survey_ext._replication import Scheme
from survey_ext._replication.shortcuts import replicator_for
from survey_ext._variance.measured import Measured, Piece


def replicate_variance(measured: Measured, full: bool, scheme: Scheme) -> Floats:
    first, size = measured.pieces[0], len(measured.value)
    coefficients = replicator_for(first.sample, scheme, first.rows).plan.coefficients
    total, lost, failures = np.zeros((size, size) if full else size), np.zeros(size), np.zeros(size, int)
    for replicates, deviations in _deviations(measured, scheme, len(coefficients)):
        own, undefined = coefficients[replicates], ~np.isfinite(deviations)
        if undefined.any():
            lost, failures = lost + undefined @ own, failures + undefined.sum(axis=1)
            deviations = np.where(undefined, 0, deviations)
        total += (deviations * own) @ deviations.T if full else deviations**2 @ own
    if not lost.any():
        return total
    kept = 1 - lost / coefficients.sum()
    flat = (total.diagonal() if full else total) <= (1e-12 * measured.value) ** 2
    hopeless = (lost > 0) & (flat | (kept < 0.5) | (not scheme.exchangeable))
    # An empty domain, and one inside a single unit, have warnings of their own.
    news = (lost > 0) & ~np.isnan(measured.value) & (measured.units_and_strata()[0] > 1)
    for which, outcome in ((hopeless, "the standard error is NaN"), (~hopeless, "those are left out of the variance")):
        if len(affected := np.flatnonzero(news & which)):
            warn(
                f"{scheme.verb}: the estimate of {measured.names(affected)} is undefined in up to "
                f"{failures[affected].max():,} of {len(coefficients):,} replicates, as when they leave its domain "
                f'empty; {outcome}. Use se(method="delta"), or a larger domain.'
            )
    scale = np.where(hopeless, np.nan, 1 / np.maximum(kept, 0.5))
    return total * np.sqrt(np.outer(scale, scale)) if full else total * scale


def _deviations(measured: Measured, scheme: Scheme, count: int) -> Iterator[tuple[Ints, Floats]]:
    def run(*pieces: Piece) -> Iterator[tuple[Ints, Floats]]:
        replicator = replicator_for(pieces[0].sample, scheme, pieces[0].rows)
        return replicator.run(
            lambda block: np.vstack([p.statistic.deviations(block) for p in pieces]), len(measured.value)
        )

    if measured.one_sample:
        yield from run(*measured.pieces)
        return
    size = len(measured.value) * count
    _limits.check_limit("Estimates times replicates", size, _limits.EXPORTED_WEIGHTS, "Use fewer of either.")
    tables = [np.empty((len(piece.statistic.value), count)) for piece in measured.pieces]
    for piece, table in zip(measured.pieces, tables, strict=True):
        for replicates, deviations in run(piece):
            table[:, replicates] = deviations
    yield np.arange(count), np.vstack(tables)


def replicate_df(measured: Measured, mix: Sparse | None, scheme: Scheme) -> Floats:
    first = measured.pieces[0]
    plan = replicator_for(first.sample, scheme, first.rows).plan
    units, strata = measured.units_and_strata(mix)
    if plan.columns is not None:  # published weights: the units behind them are not known
        return np.where(units > 1, plan.most_df or 0, 0).astype(float)
    most = np.inf if plan.most_df is None else max(plan.most_df, 0)
    return np.clip(units - (1 if plan.fixed_df else strata), 0, most).astype(float)
