"""One sum of squares in a variance, and how much of each row's noise it sees."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from survey_ext._arrays.grouping import Grouping
from survey_ext._arrays.sparse import dense
from survey_ext._arrays.types import Floats, Ints
from survey_ext._design.totals import Gradient
from survey_ext._variance.small_sample.matrices import BLOCK, Matrix, picked, scaled, summed

_MOST_FACTOR = 2.0  # that of a cell of two rows, the smallest that shows any variation


@dataclass(frozen=True, eq=False)
class Squares:
    """Σ factor × coefficient × (a unit's total of u - its stratum's centre)², with u = w g + scores @ effects."""

    units: Grouping | None  # of rows; None where each row is a unit
    strata: Grouping  # of units
    centring: Floats  # per stratum, the centre as a multiple of its total
    coefficient: Floats  # per unit
    scores: Matrix  # units × equations
    factor: Floats  # per unit

    def by_unit(self, values: Floats) -> Floats:
        return values if self.units is None else self.units.sum(values)

    @cached_property
    def due(self) -> Floats:
        """Per row, the share of its noise variance w²σ² that this sum stands for: 1 - f, in a sample of rows."""
        due = self.coefficient * (1 - self.strata.spread(self.centring))
        return due if self.units is None else self.units.spread(due)

    def leveraged(self, seen: Floats, noise: Floats) -> Squares:
        """Each unit scaled by the noise that is due from it over that which is seen: 1 / (1 - leverage)."""
        due, seen = self.by_unit(noise * self.due), self.by_unit(noise * seen)
        informative = (due > 0) & (seen > 1e-9 * due)
        factor = np.divide(due, seen, out=np.ones(len(due)), where=informative)
        return replace(self, factor=np.clip(factor, 1 / _MOST_FACTOR, _MOST_FACTOR))

    @cached_property
    def _centres(self) -> Matrix:
        return scaled(summed(self.scores, self.strata), self.centring)

    @property
    def height(self) -> int:
        """The most rows of a matrix that `seeing` multiplies by a block of effects."""
        if isinstance(self.scores, np.ndarray):
            return 0
        return self.strata.size if self.units is None else self.units.size

    def seeing(self) -> Callable[[Ints, Ints, Floats], Floats]:
        """From a block of `Echoes`, this sum for u = e_j + scores @ effects_j, for each of its rows j."""
        strata, scores, centres = self.strata, self.scores, self._centres
        scale = self.coefficient * self.factor
        weighted, sizes = scaled(scores, scale), strata.sum(scale)
        totals = summed(weighted, strata)
        excess = totals - scaled(centres, sizes)  # Σ scale × (scores - centre), by stratum
        pairs = [(scores, weighted), (centres, -totals - excess)]
        inner = None
        if isinstance(scores, np.ndarray) or scores.shape[1] <= 500:
            inner, pairs = sum(dense(left.T @ right) for left, right in pairs), []
        elif self.units is None:
            inner, pairs = scores.T.tocsr() @ weighted, pairs[1:]

        def seen(rows: Ints, columns: Ints, effects: Floats) -> Floats:
            unit = rows if self.units is None else self.units.codes[rows]
            stratum = strata.codes[unit]
            own, centring = scale[unit], self.centring[stratum]
            alone = own * (1 - 2 * centring) + centring**2 * sizes[stratum]
            mixed = own * (picked(scores, effects, unit, columns) - picked(centres, effects, stratum, columns))
            mixed -= centring * picked(excess, effects, stratum, columns)
            products = [(left @ effects, right @ effects) for left, right in pairs]
            products += [] if inner is None else [(effects, inner @ effects)]
            echoed = np.sum([np.einsum("ik,ik->k", *pair) for pair in products], axis=0)
            return alone + 2 * mixed + echoed[columns]

        return seen

    def deviations(self, gradient: Gradient, weights: Floats, effects: Floats) -> Callable[[slice], Floats]:
        """For any run of units, their rows of the matrix D whose D'D is this sum."""
        count = len(self.coefficient)
        if count * gradient.width <= BLOCK:
            direct = gradient.sums(self.units or Grouping.each(count), weights)
        else:
            direct = summed(gradient.sparse(weights).tocsr(), self.units)
        centres, root = scaled(summed(direct, self.strata), self.centring), np.sqrt(self.coefficient * self.factor)

        def deviations(units: slice) -> Floats:
            strata, which = np.unique(self.strata.codes[units], return_inverse=True)
            result = self.scores[units] @ effects
            result += dense(direct[units])
            result -= (dense(centres[strata]) + self._centres[strata] @ effects)[which]
            result *= root[units, None]
            return result

        return deviations
