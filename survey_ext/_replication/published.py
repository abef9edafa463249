"""Replicate weights that came with the data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from survey_ext._arrays.types import Floats, Ints
from survey_ext._design.design import Design
from survey_ext._errors import SurveyError, check_choice, plural
from survey_ext._frames.checks import check_amounts, number, optional_number
from survey_ext._frames.labels import Name
from survey_ext._frames.table import Columns
from survey_ext._replication.brr import fay_factor
from survey_ext._replication.plan import Plan, Scheme
from survey_ext._weighting.step import ratio

KINDS = ("sdr", "brr", "jk1", "jk2", "bootstrap", "other")


@dataclass(frozen=True)
class Published(Scheme):
    verb: ClassVar[str] = "use_replicates"

    weights: tuple[Name, ...]
    kind: str
    fay: float | None = None
    scale: tuple[float, ...] = ()  # one for all replicates, or one each
    df: float | None = None

    def __post_init__(self) -> None:
        check_choice(self.verb, "kind", self.kind, KINDS)
        optional_number(self.df, self.verb, "df", above=0)
        if len(self.weights) < 2 or len(set(self.weights)) < len(self.weights):
            raise SurveyError(
                f"use_replicates: found the columns {[*self.weights[:5]]}, but needs two or more, each once. "
                "A regular expression must match the whole name, as r'repwt\\d+'."
            )
        if self.fay is not None and (fay_factor(self.fay, self.verb) and (self.kind != "brr" or self.scale)):
            raise SurveyError('use_replicates: fay= sets the scale of kind="brr". Leave it out, or leave out scale=.')
        if self.kind == "other" and not self.scale:
            raise SurveyError('use_replicates: kind="other" needs scale=, the factor on the sum of squared deviations.')
        scales = [number(each, self.verb, "scale") for each in self.scale]
        if scales and (len(scales) not in (1, len(self.weights)) or min(scales) < 0 or not max(scales)):
            raise SurveyError(f"use_replicates: scale must be a positive number, or {len(self.weights)} of them.")

    @property
    def columns(self) -> tuple[Name, ...]:
        return self.weights

    def describe(self) -> str:
        return f"{len(self.weights)} published replicate weights ({self.kind})"

    def plan(self, design: Design, table: Columns) -> Plan:
        count, base = len(self.weights), design.base
        if design.settings.weight is None:
            raise SurveyError("use_replicates: name the full-sample weight as well, with design(weight=...).")
        unweighted = np.flatnonzero(base == 0)
        columns = [table.numbers(name, self.verb) for name in self.weights]
        for name, values in zip(self.weights, columns, strict=True):
            if len(unweighted) and (stray := np.count_nonzero(values[unweighted])):
                raise SurveyError(
                    f"use_replicates: {name!r} is not zero in {plural(stray, 'row')} whose weight "
                    f"{design.settings.weight!r} is zero. Check that the two belong together."
                )
        level = float(np.median([column.sum() for column in columns[:3]]) / base.sum())
        if (level < 0.2 or 5 < level < np.inf) and len(base) > 20:
            raise SurveyError(
                f"use_replicates: the replicate weights sum to {level:.3g} times the weight "
                f"{design.settings.weight!r}. They must be whole weights; if they are factors, multiply them by the "
                "weight first."
            )

        def checked(replicate: int) -> Floats:
            """Negative weights do occur, in successive-difference replicates."""
            check_amounts(
                columns[replicate], self.verb, f"the replicate weight {self.weights[replicate]!r}", signed=True
            )
            return columns[replicate]

        def multiplicities(replicates: Ints) -> Floats:
            return ratio(np.stack([checked(r) for r in replicates], axis=1), base[:, None])

        usual = {
            "sdr": 4 / count,
            "brr": 1 / (count * (1 - (self.fay or 0)) ** 2),
            "jk1": (count - 1) / count,
            "jk2": 1.0,
            "bootstrap": 1 / (count - 1),
        }
        coefficients = np.ones(count) * (self.scale or usual[self.kind])
        df = self.df or (count if self.kind == "jk2" else count - 1)
        return Plan(
            None,
            coefficients,
            multiplicities,
            df,
            True,
            lambda r: repr(self.weights[r]),
            columns=columns,
            checked=checked,
        )
