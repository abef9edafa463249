"""One stage of sampling: units drawn within strata."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from survey_ext._arrays.grouping import Grouping
from survey_ext._arrays.types import Floats, Mask
from survey_ext._cached import cached_property
from survey_ext._errors import SurveyError, listing


@dataclass(frozen=True, eq=False)
class Stage:
    """At later stages, the strata are the units of the stage before."""

    units: Grouping | None  # of rows; None where each row is a unit
    strata: Grouping  # of units
    fraction: Floats  # sampled, per stratum; 0 without an fpc
    reach: Floats  # per stratum, the product of the earlier stages' fractions
    lonely_rule: str
    describe: Callable[[int], str]  # a stratum, for messages
    unit_word: str
    given_coefficient: Floats | None = None  # for formulas that are not the design's own

    @property
    def size(self) -> int:
        return len(self.strata.codes)

    @property
    def row_strata(self) -> Grouping:
        return self.strata if self.units is None else self.strata.take(self.units.codes)

    @property
    def whole(self) -> Mask:
        return self.fraction >= 1 - 1e-9

    @cached_property
    def lonely(self) -> Mask:
        return (self.strata.counts == 1) & ~self.whole

    @cached_property
    def share(self) -> Floats:
        """Per stratum, what multiplies its with-replacement variance: the fpc and the rule for lonely units."""
        share = np.where(self.whole, 0, 1 - self.fraction) * self.reach
        lonely = self.lonely
        if not lonely.any() or self.lonely_rule == "adjust":
            return share
        occupied = int((self.strata.counts > 0).sum())
        if self.lonely_rule == "error" or (self.lonely_rule == "average" and lonely.sum() == occupied):
            strata = np.flatnonzero(lonely)
            raise SurveyError(
                f"No variance can be estimated where a stratum has only one {self.unit_word}: "
                f"{listing([self.describe(h) for h in strata[:5]], len(strata))}. Merge such strata with "
                "similar ones, give an fpc if they were sampled whole, or choose design(lonely='adjust'), "
                "'certainty' or, if other strata have several, 'average'."
            )
        share = np.where(lonely, 0, share)
        return share * occupied / (occupied - lonely.sum()) if self.lonely_rule == "average" else share

    @cached_property
    def coefficient(self) -> Floats:
        """Per stratum, c in the variance Σ c (unit total - centre)²."""
        if self.given_coefficient is not None:
            return self.given_coefficient
        counts = self.strata.counts
        return self.share * counts / np.maximum(counts - 1, 1)

    @cached_property
    def centring(self) -> Floats:
        """Per stratum, the centre as a multiple of its total. A lonely unit is compared with zero."""
        counts = self.strata.counts
        return np.where(counts > 1, 1 / np.maximum(counts, 1), 0)

    def deviations(self, totals: Floats) -> Floats:
        """From unit totals (units × estimates), the matrix D whose D'D is this stage's covariance."""
        centres = self.strata.sum(totals) * self.centring[:, None]
        deviations = totals - self.strata.spread(centres)
        deviations *= self.strata.spread(np.sqrt(self.coefficient))[:, None]
        return deviations


def squares(deviations: Floats, full: bool) -> Floats:
    """D'D, or only its diagonal."""
    return deviations.T @ deviations if full else np.einsum("ik,ik->k", deviations, deviations)
