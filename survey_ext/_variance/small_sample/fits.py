"""The noise that an estimator takes out of its own residuals, by fitting a mean, a ratio or a regression.

With residuals ε - X H ε, and noise of variance Σ, the expected sum of squares changes by -2 cov(U, Z) + var(U):
U and Z are the totals of the columns of X L and of Σ H' L'⁻¹, where L L' = H Σ H'. That is var(U - Z) - var(Z),
so two more variances of totals give it, with no matrix of rows by rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from survey_ext import _limits
from survey_ext._arrays.sparse import scipy_sparse
from survey_ext._arrays.types import Floats, Ints
from survey_ext._design.totals import Gradient, Term
from survey_ext._estimators import glm
from survey_ext._estimators.cell_sums import widened
from survey_ext._estimators.predictions import Predictions
from survey_ext._estimators.ratios import Ratios
from survey_ext._estimators.regression import Coefficients
from survey_ext._estimators.statistic import Statistic
from survey_ext._variance.small_sample.leverages import Leverages, sum_of_squares
from survey_ext._weighting.step import ratio

_UNSEEN = 1e-7


@dataclass(frozen=True, eq=False)
class Correction:
    """What makes the sums of squares unbiased for one statistic, if its noise is as `variances` says."""

    gradient: Gradient
    scale: Floats  # per estimate, for its variance; NaN where the sample shows none of its noise
    variances: Term  # σ² of each row, up to a factor, for each domain
    place: Ints  # each estimate's domain
    left: Floats  # per domain, the share of the seen noise that the estimator's own fit leaves


def correct(statistic: Statistic, leverages: Leverages) -> Correction:
    if isinstance(statistic, Coefficients | Predictions):
        return _of_regression(statistic, leverages)
    sizes, place = statistic.domains.indicators, statistic.domains.of_estimate
    if isinstance(statistic, Ratios) and all(x.min() >= 0 for x in statistic.bottoms.variables):
        sizes, place = statistic.bottoms, statistic.place  # σ² ∝ x, the model for which a ratio is best
    variances = Term([x * (leverages.due > 0) for x in sizes.variables], sizes.groups)
    squares = leverages.chain.weights**2
    due, seen = variances.totals(squares * leverages.due), variances.totals(squares * leverages.seen)
    kept = seen if statistic.is_linear else seen + _change_by_ratio(sizes, variances, leverages)
    scale = np.where(due > 0, ratio(due, np.where(kept > _UNSEEN * due, kept, 0), np.nan), 1.0)
    return Correction(statistic.gradient(), scale[place], variances, place, ratio(kept, seen, 1.0))


def _change_by_ratio(sizes: Term, variances: Term, leverages: Leverages) -> Floats:
    """X = x and H = w / Σwx, in each domain."""
    weights, groups = leverages.chain.weights, sizes.groups

    def per_row(totals: Floats) -> list[Floats]:
        return [own if groups is None else groups.spread(own) for own in totals.reshape(len(sizes.variables), -1)]

    root = np.sqrt(variances.totals(weights**2))
    z = [x * weights * own for x, own in zip(variances.variables, per_row(ratio(1.0, root)), strict=True)]
    u = [x * own for x, own in zip(sizes.variables, per_row(ratio(root, sizes.totals(weights))), strict=True)]
    both = Gradient([Term([*map(np.subtract, u, z), *z], groups)])
    gained, lost = sum_of_squares([(leverages, both)], full=False).reshape(2, -1)
    return gained - lost


def _of_regression(statistic: Coefficients | Predictions, leverages: Leverages) -> Correction:
    """The coefficients' covariance V becomes M V M', with the M that takes its expectation to what is due."""
    fit = statistic if isinstance(statistic, Coefficients) else statistic.fit
    rows, size = len(fit.weights), len(fit.value)
    _limits.check_limit(
        "small_sample: the number of rows times the squared number of coefficients",
        rows * size**2,
        _limits.LEVERAGES,
        "Use replicates, or fewer terms.",
    )
    slopes = widened(fit.cells.spread(glm.mean_and_slope(fit.family, fit.linear)[1]), fit.rows, rows)
    columns = np.zeros((rows, size))
    columns[fit.rows] = fit.cells.spread(fit.columns)
    loadings = np.linalg.solve((columns.T * (fit.weights * slopes)) @ columns, columns.T)
    variances = slopes * (leverages.due > 0)
    noise = loadings * (fit.weights**2 * variances)
    due, seen = (noise * leverages.due) @ loadings.T, (noise * leverages.seen) @ loadings.T
    kept, (root, inverse) = seen.copy(), _roots(noise @ loadings.T)
    for u, z in zip((root.T @ columns.T) * slopes, (inverse @ loadings) * (fit.weights * variances), strict=True):
        for sign, variable in ((1, u - z), (-1, z)):
            kept += sign * sum_of_squares([(leverages, Gradient([Term(list(loadings * variable))]))], full=True)
    root, inverse = _roots(due)
    shares, axes = np.linalg.eigh(inverse @ kept @ inverse.T)
    stretch = (axes * (np.maximum(shares, _UNSEEN) ** -0.5 - 1)) @ axes.T
    gradient, sparse = statistic.gradient(), scipy_sparse()
    # The scores are the gradient's last term.
    mix = sparse.block_diag([sparse.eye_array(gradient.width - size), np.eye(size) + root @ stretch @ inverse], "csr")
    return Correction(
        replace(gradient, mix=mix if gradient.mix is None else gradient.mix @ mix),
        np.full(gradient.size, 1.0 if (shares > _UNSEEN).all() else np.nan),
        Term([variances]),
        np.zeros(gradient.size, np.intp),
        ratio(shares.sum(keepdims=True), np.trace(inverse @ seen @ inverse.T), 1.0),
    )


def _roots(matrix: Floats) -> tuple[Floats, Floats]:
    """L with L L' = matrix and a column for each of its dimensions, and L's left inverse."""
    values, axes = np.linalg.eigh(matrix)
    real = values > 1e-13 * values.max()
    roots = np.sqrt(values[real])
    return axes[:, real] * roots, (axes[:, real] / roots).T
