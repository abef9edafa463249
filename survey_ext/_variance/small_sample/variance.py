"""The corrected variance of a set of estimates, and its degrees of freedom."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np

from survey_ext._arrays.sparse import one_hot, scipy_sparse
from survey_ext._arrays.types import Floats, Sparse
from survey_ext._errors import warn
from survey_ext._variance.lu_gelman import scaled
from survey_ext._variance.measured import Measured
from survey_ext._variance.small_sample import matrices
from survey_ext._variance.small_sample.fits import Correction, correct
from survey_ext._variance.small_sample.leverages import Leverages, Part, leverages_of, sum_of_squares
from survey_ext._variance.small_sample.squares import Squares
from survey_ext._weighting.step import ratio

Pieces = list[tuple[Leverages, Correction]]
_KNOWN: WeakKeyDictionary[Measured, Pieces] = WeakKeyDictionary()


def _pieces(measured: Measured) -> Pieces:
    if measured not in _KNOWN:
        shared = [leverages_of(piece.sample) for piece in measured.pieces]
        _KNOWN[measured] = [(own, correct(p.statistic, own)) for p, own in zip(measured.pieces, shared, strict=True)]
    return _KNOWN[measured]


def _variance(pieces: Pieces, full: bool) -> Floats:
    plain = sum_of_squares([(leverages, correction.gradient) for leverages, correction in pieces], full)
    return scaled(plain, np.concatenate([correction.scale for _, correction in pieces]))


def corrected_variance(measured: Measured, full: bool) -> Floats:
    pieces = _pieces(measured)
    unseen = np.isnan(np.concatenate([correction.scale for _, correction in pieces]))
    if len(news := np.flatnonzero(unseen & ~np.isnan(measured.value))):
        warn(
            f"small_sample: the sample shows nothing of the variation in {measured.names(news)}, so the standard "
            "error is NaN. Its rows or clusters are fitted exactly, as when each is alone in its weighting cell, its "
            "domain or its level of a predictor. Merge such cells with collapse(min_count=2), or such groups."
        )
    return _variance(pieces, full)


def corrected_df(measured: Measured, mix: Sparse | None) -> Floats:
    """Satterthwaite's (Σ t)² / Σ (t² / d), where a unit holds t of the noise and leaves d degrees of freedom.

    As in Bell and McCaffrey (2002), t and d come from the weights, not from the outcome. A combination pools its
    estimates in proportion to their variances.
    """
    pieces, design_df = _pieces(measured), measured.design_df(mix)
    starts = np.cumsum([0, *(correction.variances.size for _, correction in pieces)])
    place = np.concatenate([correction.place + start for (_, correction), start in zip(pieces, starts, strict=False)])
    totals = np.concatenate([c.variances.totals(_visible(own) * own.due) for own, c in pieces])
    left = np.clip(np.concatenate([correction.left for _, correction in pieces]), 1e-9, 1)
    scale = ratio(left**-0.5, totals)
    names = list(dict.fromkeys(name for leverages, _ in pieces for name in leverages.parts))
    if mix is None:
        roots = [np.sqrt(_squares(_spread(own, c, name))) for name in names for own, c in pieces]
        spread = (np.concatenate([np.zeros(0), *roots]).reshape(-1, len(scale)).sum(axis=0) * scale)[place]
    else:
        variances = np.nan_to_num(_variance(pieces, full=False))
        shares = mix.power(2) @ one_hot(place, len(scale), variances)
        shares = matrices.scaled(shares, ratio(1.0, shares.sum(axis=1))) @ scipy_sparse().diags_array(scale)
        spread = sum((np.sqrt(_squares(shares @ _stacked(pieces, name))) for name in names), np.zeros(mix.shape[0]))
    # The parts' roots are added: they are made of the same residuals, so they are not taken as independent.
    df = np.maximum(ratio(1.0, spread**2, np.inf), 1)
    return np.where(df < design_df * (1 - 1e-9), df, design_df)


def _visible(leverages: Leverages) -> Floats:
    return leverages.noise * (leverages.seen > 1e-9 * leverages.due)


def _freedom(part: Squares) -> Floats:
    """Per unit, what centring and its leverage leave of one degree of freedom."""
    return np.minimum((1 - part.strata.spread(part.centring)) / part.factor, 1)


def _spread(leverages: Leverages, correction: Correction, name: Part) -> matrices.Matrix:
    """(domains × units): t / √d."""
    variances = correction.variances
    if (part := leverages.parts.get(name)) is None:
        return scipy_sparse().csr_array((variances.size, 0))
    noise = _visible(leverages) * part.due
    if variances.groups is None and variances.size * len(noise) <= matrices.BLOCK:
        rows = np.column_stack(variances.variables) * noise[:, None]
    else:
        rows = variances.sparse(noise)
    return matrices.scaled(matrices.summed(rows, part.units), _freedom(part) ** -0.5).T


def _stacked(pieces: Pieces, name: Part) -> Sparse:
    blocks = [scipy_sparse().csr_array(_spread(leverages, correction, name)) for leverages, correction in pieces]
    for block in blocks:
        block.resize(block.shape[0], max(other.shape[1] for other in blocks))
    return scipy_sparse().vstack(blocks, format="csr")


def _squares(matrix: matrices.Matrix) -> Floats:
    return (matrix * matrix).sum(axis=1)
