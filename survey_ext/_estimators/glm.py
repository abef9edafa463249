"""Newton's method for weighted generalized linear models with their canonical links, many weightings at once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from survey_ext._arrays.types import Floats

FAMILIES = ("gaussian", "binomial", "poisson")
SINGULAR = 1e-11  # of the information, in a basis that is orthonormal under the sample's weights
_ITERATIONS = 60
_SETTLED = 1e-7  # in the linear predictor; the step that follows is about its square


def mean_and_slope(family: str, linear: Floats) -> tuple[Floats, Floats]:
    """μ and ∂μ/∂η, which is also the variance function."""
    if family == "gaussian":
        return linear, np.ones(linear.shape)
    if family == "poisson":
        mean = np.exp(np.minimum(linear, 600))
        return mean, mean
    small = np.exp(-np.abs(linear))
    large = 1 / (1 + small)
    small *= large
    return np.where(linear > 0, large, small), small * large


def information(columns: Floats, weights: Floats) -> Floats:
    """Z' diag(w) Z for each column w of `weights`, stacked."""
    if weights.shape[1] > columns.shape[1] and columns.size * columns.shape[1] <= 1 << 20:
        products = (columns[:, :, None] * columns[:, None, :]).reshape(len(columns), -1)
        return (weights.T @ products).reshape(-1, columns.shape[1], columns.shape[1])
    return np.stack([(columns.T * own) @ columns for own in weights.T])


def solve(matrices: Floats, scores: Floats, floor: float = 0.0) -> Floats:
    """For stacked information matrices and (coefficients × fits) scores; NaN where a matrix is singular."""
    values = np.abs(np.linalg.eigvalsh(np.nan_to_num(matrices)))
    regular = values.min(axis=1) > SINGULAR * np.maximum(values.max(axis=1), floor)
    steps = np.full(scores.shape, np.nan)
    steps[:, regular] = np.linalg.solve(matrices[regular], scores.T[regular, :, None])[:, :, 0].T
    return steps


@dataclass(frozen=True, eq=False)
class Problem:
    """Σ z (Σwy - Σw μ(start + z'δ)) = 0 over cells, each a set of rows with the same predictors."""

    family: str
    columns: Floats  # cells × coefficients
    start: Floats  # the linear predictor at δ = 0

    def _loss(self, linear: Floats, weights: Floats, outcomes: Floats) -> Floats:
        cumulant = np.logaddexp(0, linear) if self.family == "binomial" else np.exp(np.minimum(linear, 600))
        return (weights * cumulant - outcomes * linear).sum(axis=0)

    def fit(self, weights: Floats, outcomes: Floats) -> tuple[Floats, Floats]:
        """δ for each column of (cells × fits) sums Σw and Σwy, NaN where there is none; and its last step.

        Under separation the likelihood keeps rising along that step, until the information is singular.
        """
        columns, fits = self.columns, weights.shape[1]
        if self.family == "gaussian":
            change = solve(information(columns, weights), columns.T @ (outcomes - weights * self.start[:, None]))
            return change, change
        change, last = np.zeros((2, columns.shape[1], fits))
        result, active = np.full(change.shape, np.nan), np.arange(fits)
        floor = float(np.abs(mean_and_slope(self.family, self.start)[1] @ weights).min())
        for _ in range(_ITERATIONS):
            linear = self.start[:, None] + columns @ change[:, active]
            mean, slope = mean_and_slope(self.family, linear)
            step = solve(information(columns, weights * slope), columns.T @ (outcomes - weights * mean), floor)
            moves = columns @ step
            reach = np.abs(moves).max(axis=0)
            if len(bold := np.flatnonzero(reach > 0.5)):
                step[:, bold] *= self._damping(linear[:, bold], moves[:, bold], weights[:, bold], outcomes[:, bold])
            change[:, active] += step
            settled, going = reach <= _SETTLED, reach > _SETTLED
            result[:, active[settled]], last[:, active[going]] = change[:, active[settled]], step[:, going]
            if not going.any():
                break
            if not going.all():
                active, weights, outcomes = active[going], weights[:, going], outcomes[:, going]
        return result, last

    def _damping(self, linear: Floats, moves: Floats, weights: Floats, outcomes: Floats) -> Floats:
        """The share of each step to take: halved until the likelihood does not fall."""
        before, share = self._loss(linear, weights, outcomes), np.ones(linear.shape[1])
        for _ in range(60):
            worse = self._loss(linear + moves * share, weights, outcomes) > before + 1e-12 * np.abs(before)
            if not worse.any():
                break
            share[worse] /= 2
        return share
