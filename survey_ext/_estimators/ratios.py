"""Means and ratios of totals (Lu and Gelman 2003, section 5.1)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from survey_ext._arrays.threads import in_threads
from survey_ext._arrays.types import Floats, Mask
from survey_ext._cached import cached_property
from survey_ext._design.totals import Gradient, Term
from survey_ext._estimators.selection import Selection
from survey_ext._estimators.statistic import Domains, Statistic
from survey_ext._frames.table import THREADED_ROWS
from survey_ext._replication.replicator import Block
from survey_ext._weighting.step import ratio


class Ratios(Statistic):
    """Σwy / Σwx, or the mean where there is no x. Values are zero outside their mask.

    Everything is kept as the residual (y - θx) / Σwx, so that a large offset in y costs no precision.
    """

    def __init__(
        self,
        selection: Selection,
        tops: Sequence[Floats],
        bottoms: Sequence[Floats] | None,
        masks: Sequence[Mask | None],
    ) -> None:
        self.weights, groups = selection.weights, selection.groups
        self.domains = Domains.of(masks, groups, len(self.weights))
        self.bottoms = self.domains.indicators if bottoms is None else Term(bottoms, groups)
        self.place = self.domains.of_estimate if bottoms is None else np.arange(self.bottoms.size)
        self.size = self.bottoms.totals(self.weights)[self.place]
        self.value = ratio(Term(tops, groups).totals(self.weights), self.size, np.nan)
        self._inputs = selection, tops, bottoms or masks

    @cached_property
    def residuals(self) -> Term:
        selection, tops, bottoms = self._inputs
        values = np.nan_to_num(self.value).reshape(len(tops), -1)
        scales = ratio(1.0, self.size).reshape(len(tops), -1)

        def residual(v: int) -> Floats:
            fitted, bottom = selection.spread(values[v]), bottoms[v]
            result = tops[v] - (fitted if bottom is None else fitted * bottom)
            result *= selection.spread(scales[v])
            return result

        return Term(
            list(in_threads(residual, range(len(tops)), len(self.weights) >= 4 * THREADED_ROWS)), selection.groups
        )

    @cached_property
    def _rounding(self) -> Floats:
        """What the estimate lost in rounding; a delete-one deviation can be as small as that."""
        return self.residuals.totals(self.weights)

    @cached_property
    def _both(self) -> Term:
        """As one term, so that a replicate's weights are read once."""
        return Term([*self.residuals.variables, *self.bottoms.variables], self.residuals.groups)

    def gradient(self) -> Gradient:
        return Gradient([self.residuals])

    def deviations(self, block: Block) -> Floats:
        residuals, sizes = np.split(block.totals(self._both), [len(self.value)])
        return ratio(residuals * self.size[:, None], sizes[self.place], np.nan) - self._rounding[:, None]
