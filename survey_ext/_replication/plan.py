"""The contract of a replicate scheme."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from survey_ext._arrays.grouping import Grouping
from survey_ext._arrays.types import Floats, Ints
from survey_ext._design.design import Design
from survey_ext._design.stage import Stage
from survey_ext._errors import warn
from survey_ext._frames.labels import Name
from survey_ext._frames.table import Columns


@dataclass(frozen=True, eq=False)
class Plan:
    """A scheme laid over one sample. The variance is Σ coefficient × (θ_replicate - θ)²."""

    units: Grouping | None  # the rows that share a multiplicity in every replicate; None for each row
    coefficients: Floats
    multiplicities: Callable[[Ints], Floats]  # replicate numbers to a (units × replicates) block
    most_df: float | None = None
    fixed_df: bool = False  # `most_df` holds for any domain, whatever strata it touches
    describe: Callable[[int], str] | None = None
    deleted: Ints | None = None  # for the delete-one jackknife, each replicate's unit
    columns: list[Floats] | None = None  # for published weights, those weights, not yet checked
    checked: Callable[[int], Floats] | None = None  # one of them, or the error for a null in it

    def name(self, replicate: int) -> str:
        return f" in replicate {replicate + 1}" + (f" ({self.describe(replicate)})" if self.describe else "")


class Scheme(ABC):
    """A scheme's settings: a frozen dataclass of plain data, whose fields are its form in a recipe."""

    verb: ClassVar[str]
    # Whether the other replicates can stand in for one in which an estimate is undefined.
    exchangeable: ClassVar[bool] = True

    @property
    def columns(self) -> tuple[Name, ...]:
        return ()

    @abstractmethod
    def plan(self, design: Design, table: Columns) -> Plan: ...

    @abstractmethod
    def describe(self) -> str: ...


def first_stage(design: Design, verb: str) -> Stage:
    """The stage that replicates are built on; warns where that misses a whole part of the variance."""
    stage = design.first
    if len(design.stages) > 1 and stage.whole.any():
        later = design.stages[1]
        if (stage.strata.spread(stage.whole) & ~later.whole).any():
            warn(
                f"{verb}: replicates resample first-stage units only, so they miss the variance within the clusters of "
                'strata that were sampled whole. Use se(method="delta"), or declare those clusters as strata.'
            )
    return stage


def shrinkage(stage: Stage) -> tuple[float, Floats]:
    """For replicates that span strata: the largest fpc, which goes into the coefficients, and for each
    stratum the factor on its perturbation that makes up the difference."""
    largest = float(stage.share.max())
    return largest, np.sqrt(stage.share / (largest or 1))
