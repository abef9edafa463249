"""The single-stage variances of Lu and Gelman (2003), and Lazzeroni and Little's (1998) conditional ones."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from survey_ext._arrays.grouping import Grouping, by_value, cross
from survey_ext._arrays.sparse import dense, scale_rows, side_by_side
from survey_ext._arrays.types import Floats
from survey_ext._design.influence import Influence
from survey_ext._design.stage import Stage
from survey_ext._errors import SurveyError, plural, warn
from survey_ext._frames.checks import flag
from survey_ext._variance.measured import Measured
from survey_ext._weighting.step import ratio


def scaled(variance: Floats, factor: Floats) -> Floats:
    """Each estimate's variance times its own factor."""
    return variance * factor if variance.ndim == 1 else variance * np.sqrt(np.outer(factor, factor))


def _spread(measured: Measured, full: bool) -> Floats:
    """Σ w z² over the domain, where z is the estimate's residual."""
    pairs = [(piece.statistic.centred_gradient(), piece.sample.weights) for piece in measured.pieces]
    if not full:
        return np.concatenate([gradient.squares(weights) for gradient, weights in pairs])
    signs = np.sign(pairs[0][1])
    rows = side_by_side([gradient.sparse(np.sqrt(np.abs(weights))) for gradient, weights in pairs])
    return dense(rows.T @ scale_rows(rows.tocsr(), signs))


def srs(measured: Measured, full: bool) -> Floats:
    """var(y) / n, with the weighted variance."""
    return scaled(_spread(measured, full), ratio(measured.weight_sums(), measured.n))


def unbiased_srs(measured: Measured, full: bool) -> Floats:
    """The denominator of a design effect."""
    return scaled(_spread(measured, full), ratio(measured.weight_sums(), measured.n - 1, np.nan))


def kish(measured: Measured, full: bool) -> Floats:
    """Equation 10: Σw² var(y), for weights that sum to 1."""
    return scaled(_spread(measured, full), ratio(measured.weight_sums(2), measured.weight_sums()))


def _about(groups: Grouping, coefficient: Floats, measured: Measured) -> list[Stage]:
    """Σ coefficient × (u - its group's mean)², as a stage."""
    coefficient = np.where(groups.counts > 1, coefficient, 0)
    return [replace(measured.design.first, units=None, strata=groups, given_coefficient=coefficient)]


def inverse_probability(measured: Measured, full: bool) -> Floats:
    """Equation 11: Σ w² (y - θ)²."""
    weights = measured.sample.weights
    weighted = Grouping((weights != 0).astype(np.intp), 2)
    return Influence(measured.gradient, weights).variance(_about(weighted, np.ones(2), measured), full)


def _cells(measured: Measured) -> tuple[Grouping, Floats]:
    """The rows that share a base weight, a stratum and the cell of every step; and each cell's fpc."""
    chain, stage = measured.sample.chain, measured.design.first
    alike = [cells for applied in chain.applied if (cells := applied.fitted.cells()) is not None]
    parts = [cross(alike, chain.atoms.size).take(chain.atoms.codes), by_value(chain.base), stage.row_strata]
    cells = cross(parts, len(chain.base))
    return cells, np.maximum(1 - stage.fraction, 0)[stage.row_strata.codes[cells.first]]


def _touched(measured: Measured, cells: Grouping) -> Any:
    """(estimates × cells): 1 where the estimate has rows."""
    if len(measured.n) == 1 and measured.n[0] == len(cells.codes):
        return np.ones((1, cells.size))
    return (measured.incidence(cells) > 0).astype(float)


def has_repeats(measured: Measured) -> bool:
    """Whether any cell has two rows, without which there is no variance within cells to see."""
    return _cells(measured)[0].size < measured.design.rows


def conditional(measured: Measured, full: bool, *, pooled: bool = False, t_correction: bool = False) -> Floats:
    """`within`, asked for as a variance of its own."""
    variance = within(measured, full, pooled=pooled, t_correction=t_correction)
    if not np.nan_to_num(variance).any() and not has_repeats(measured):
        warn(
            "conditional: every row is a cell of its own, as when base weights are continuous, so no variance within "
            'cells can be seen. Use "delta".'
        )
    return variance


def within(measured: Measured, full: bool, *, pooled: bool = False, t_correction: bool = False) -> Floats:
    """The first term of equation 6, Σ W_j² s_j² / n_j; with the options, Lazzeroni and Little 5.4.1 (A)."""
    pooled, t_correction = flag(pooled, "se", "pooled"), flag(t_correction, "se", "t_correction")
    (cells, fpc), weights = _cells(measured), measured.sample.weights
    sizes = cells.counts
    if pooled:
        touched = _touched(measured, cells)
        squares = Influence(measured.gradient, np.ones(len(weights))).variance(
            _about(cells, np.ones(cells.size), measured), full
        )
        factor = ratio(touched @ (fpc * cells.sum(weights**2)), touched @ (sizes - 1), np.nan)
        if t_correction:
            factor *= np.where(measured.n > 3, ratio(measured.n - 1, measured.n - 3), np.nan)
        return scaled(squares, factor)
    coefficient = fpc * ratio(sizes, sizes - 1)
    if t_correction:
        if small := int(((sizes <= 3) & (_touched(measured, cells).sum(axis=0) > 0)).sum()):
            raise SurveyError(
                "conditional: t_correction multiplies each cell's variance by (n-1)/(n-3), but "
                f"{plural(small, 'cell')} "
                "have three rows or fewer. Use collapse(min_count=4), or pooled=True."
            )
        coefficient *= np.where(sizes > 3, ratio(sizes - 1, sizes - 3), 0)
    return Influence(measured.gradient, weights).variance(_about(cells, coefficient, measured), full)


def between(measured: Measured, full: bool) -> Floats:
    """The second term of equation 6, θ' B var(n) B' θ, with the cell sizes multinomial in each stratum.

    ∂θ/∂n_j is the cell's mean of u, so one backward pass takes the place of a refit for each cell.
    """
    (cells, fpc), stage = _cells(measured), measured.design.first
    within_cells = measured.influence.variance(_about(cells, fpc, measured), full)
    within_strata = measured.influence.variance(_about(stage.row_strata, stage.share, measured), full)
    difference = within_strata - within_cells
    return np.where(np.abs(difference) > 1e-12 * np.abs(within_strata), difference, 0.0)


def decomposition(measured: Measured, full: bool) -> Floats:
    """Equations 6 to 8."""
    return within(measured, full) + between(measured, full)
