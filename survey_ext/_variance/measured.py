"""Statistics on one set of rows, as the variance methods see them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from survey_ext._arrays.grouping import Grouping
from survey_ext._arrays.sparse import scipy_sparse
from survey_ext._arrays.types import Floats, Ints, Sparse
from survey_ext._cached import cached_property
from survey_ext._design.design import Design
from survey_ext._design.influence import Influence
from survey_ext._design.totals import Gradient
from survey_ext._errors import SurveyError, listing
from survey_ext._estimators.statistic import Statistic
from survey_ext._frames.labels import Name
from survey_ext._frames.table import Columns
from survey_ext._replication import Scheme
from survey_ext._weighting.sample import Sample


@dataclass(frozen=True, eq=False)
class Piece:
    statistic: Statistic
    sample: Sample
    scheme: Scheme | None  # as declared
    rows: Columns  # in the sample's order
    outcomes: Sequence[Name]  # the columns that were estimated
    name: Callable[[int], str]


class Measured:
    """Usually one piece. A difference within one survey has several, which may be weighted differently."""

    def __init__(self, pieces: Sequence[Piece]) -> None:
        self.pieces = pieces
        self.value = np.concatenate([piece.statistic.value for piece in pieces])

    @property
    def design(self) -> Design:
        return self.pieces[0].sample.design

    @property
    def one_sample(self) -> bool:
        return all(piece.sample is self.pieces[0].sample for piece in self.pieces)

    @property
    def sample(self) -> Sample:
        if not self.one_sample:
            raise SurveyError('This method cannot span two weightings of one sample. Use "delta" or replicates.')
        return self.pieces[0].sample

    @cached_property
    def gradient(self) -> Gradient:
        gradients = [piece.statistic.gradient() for piece in self.pieces]
        return gradients[0] if len(gradients) == 1 else Gradient.stack(gradients)

    @cached_property
    def influence(self) -> Influence:
        """u = ∂θ/∂m, through every step."""
        if self.one_sample:
            return self.sample.chain.pull_back(self.gradient)
        return Influence.stack([p.sample.chain.pull_back(p.statistic.gradient()) for p in self.pieces])

    @cached_property
    def n(self) -> Ints:
        return np.concatenate([piece.statistic.domains.n for piece in self.pieces])

    def weight_sums(self, power: int = 1) -> Floats:
        return np.concatenate([p.statistic.domains.totals(p.sample.weights**power) for p in self.pieces])

    def incidence(self, by: Grouping | None) -> Sparse:
        return scipy_sparse().vstack([piece.statistic.domains.incidence(by) for piece in self.pieces], format="csr")

    def touched(self, by: Grouping | None, mix: Sparse | None = None) -> Ints:
        """How many groups of `by` (rows, if None) each estimate, or each combination of them, has rows in."""
        if mix is None:
            return np.concatenate([piece.statistic.domains.touched(by) for piece in self.pieces])
        return np.diff(((mix != 0).astype(float) @ self.incidence(by)).tocsr().indptr)

    @cached_property
    def _units_and_strata(self) -> tuple[Ints, Ints]:
        stage = self.design.first
        return self.touched(stage.units), self.touched(stage.row_strata)

    def units_and_strata(self, mix: Sparse | None = None) -> tuple[Ints, Ints]:
        """The first-stage units and the strata that each domain touches."""
        stage = self.design.first
        return (
            self._units_and_strata
            if mix is None
            else (self.touched(stage.units, mix), self.touched(stage.row_strata, mix))
        )

    def design_df(self, mix: Sparse | None = None) -> Floats:
        units, strata = self.units_and_strata(mix)
        return (units - strata).astype(float)

    def names(self, estimates: Ints) -> str:
        starts = np.cumsum([0, *(len(piece.statistic.value) for piece in self.pieces)])
        places = np.searchsorted(starts, estimates[:5], side="right") - 1
        shown = [f"({self.pieces[p].name(int(k - starts[p]))})" for k, p in zip(estimates, places, strict=False)]
        return listing(shown, len(estimates))
