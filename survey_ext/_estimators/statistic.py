"""The contract of an estimator, which knows weights but not how they were made."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from survey_ext._arrays.grouping import Grouping, compact
from survey_ext._arrays.sparse import scipy_sparse
from survey_ext._arrays.types import Floats, Ints, Mask, Sparse
from survey_ext._cached import cached_property
from survey_ext._design.totals import Gradient, Term
from survey_ext._replication.replicator import Block


@dataclass(frozen=True, eq=False)
class Domains:
    """The rows that each estimate uses: those of one mask (None for all rows) that are in one group."""

    masks: Sequence[Mask | None]  # distinct ones
    groups: Grouping | None
    of_estimate: Ints  # mask × the number of groups + group
    rows: int

    @staticmethod
    def of(
        masks: Sequence[Mask | None], groups: Grouping | None, rows: int, repeats: Sequence[int] | None = None
    ) -> Domains:
        """For estimates by variable (one mask each), then group, then `repeats` levels."""
        places = {id(mask): mask for mask in masks}
        count = 1 if groups is None else groups.size
        numbers = [list(places).index(id(mask)) * count + np.arange(count) for mask in masks]
        of_estimate = [np.repeat(own, times) for own, times in zip(numbers, repeats or [1] * len(masks), strict=True)]
        return Domains(list(places.values()), groups, np.concatenate(of_estimate), rows)

    @cached_property
    def indicators(self) -> Term:
        return Term([np.ones(self.rows) if mask is None else mask.astype(float) for mask in self.masks], self.groups)

    def totals(self, weights: Floats) -> Floats:
        return self.indicators.totals(weights)[self.of_estimate]

    @cached_property
    def n(self) -> Ints:
        return self._each(lambda groups, _: groups.counts, None)

    def _each(self, work: Callable[[Grouping, Ints], Ints], by: Grouping | None) -> Ints:
        groups = self.groups or Grouping.single(self.rows)
        codes = groups.codes if by is None else by.codes
        parts = [
            work(groups, codes) if mask is None else work(Grouping(groups.codes[mask], groups.size), codes[mask])
            for mask in self.masks
        ]
        return np.concatenate(parts)[self.of_estimate]

    def touched(self, by: Grouping | None) -> Ints:
        """For each estimate, how many groups of `by` (rows, if None) its rows lie in."""
        if by is None:
            return self.n
        if by.size == 1:
            return np.minimum(self.n, 1)

        def count(groups: Grouping, codes: Ints) -> Ints:
            pairs = compact(groups.codes.astype(np.intp) * by.size + codes, groups.size * by.size)[1]
            return np.bincount(pairs // by.size, minlength=groups.size)

        return self._each(count, by)

    def incidence(self, by: Grouping | None) -> Sparse:
        """(estimates × groups of `by`), positive where the estimate has rows."""
        rows = self.indicators.sparse(np.ones(self.rows))
        rows.eliminate_zeros()
        if by is not None:
            rows = (
                scipy_sparse().csr_array((np.ones(self.rows), (by.codes, np.arange(self.rows))), (by.size, self.rows))
                @ rows
            )
        return rows.T.tocsr()[self.of_estimate]


class Statistic(ABC):
    value: Floats  # NaN where undefined; the gradient is then zero
    domains: Domains
    is_linear = False  # a sum over rows, which has a variance even where one cluster holds them all

    @abstractmethod
    def gradient(self) -> Gradient:
        """∂θ/∂w."""

    @abstractmethod
    def deviations(self, block: Block) -> Floats:
        """θ in each replicate less θ in the sample: (estimates × replicates), NaN where undefined.

        May be called from several threads at once.
        """

    def centred_gradient(self) -> Gradient:
        """The gradient less its weighted mean in the domain, which is zero already for ratios."""
        return self.gradient()
