"""The rows and groups that an estimate is asked for."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from survey_ext._arrays.grouping import Grouping
from survey_ext._arrays.types import Floats, Ints, Mask
from survey_ext._frames.checks import check_amounts
from survey_ext._frames.labels import Name
from survey_ext._frames.table import Columns


@dataclass(frozen=True, eq=False)
class Selection:
    verb: str
    rows: Columns  # in the sample's order
    weights: Floats
    inside: Mask | None  # eligible, with weight, and within every `where`; None for all rows
    by: tuple[Name, ...]
    groups: Grouping | None  # those that occur inside; other rows are put in group 0
    examples: Ints  # a row of each group

    @staticmethod
    def of(verb: str, rows: Columns, weights: Floats, inside: Mask | None, by: tuple[Name, ...]) -> Selection:
        if not by:
            return Selection(verb, rows, weights, inside, by, None, np.zeros(1, np.intp))
        groups, examples = occurring(rows.cross(by), inside)
        return Selection(verb, rows, weights, inside, by, groups, examples)

    @property
    def group_count(self) -> int:
        return len(self.examples)

    def spread(self, values: Floats) -> Floats:
        """From a value for each group to something that broadcasts over the rows."""
        return values if self.groups is None else self.groups.spread(values)

    def outcomes(self, *names: Name) -> tuple[list[Floats], Mask | None]:
        """The columns, set to zero outside the rows where all have a value; and those rows."""
        remedy = "Convert it to numbers, or use proportion() for the shares of its levels."
        columns = [self.rows.column(name).numbers(self.verb, remedy) for name in names]
        used = self.inside
        for name, values in zip(names, columns, strict=True):
            with np.errstate(invalid="ignore", over="ignore"):
                if np.isfinite(values.sum()):
                    continue
            known = ~np.isnan(values) if self.inside is None else ~np.isnan(values) & self.inside
            if np.isinf(values).any():
                check_amounts(values[known], self.verb, f"the outcome {name!r}", signed=True)
            if np.count_nonzero(known) < (len(known) if self.inside is None else np.count_nonzero(self.inside)):
                used = known if used is None else used & known
        return (columns if used is None else [np.where(used, values, 0.0) for values in columns]), used


def occurring(groups: Grouping, inside: Mask | None) -> tuple[Grouping, Ints]:
    """Only the groups that have rows inside, and such a row of each. With none, one empty group remains."""
    if inside is None:
        return groups, groups.first
    members = np.flatnonzero(inside)
    if not len(members):
        return Grouping.single(len(inside)), np.full(1, -1)
    own = groups.take(members)
    used = own.counts > 0
    if not used.all():
        groups = Grouping(np.where(used, np.cumsum(used) - 1, 0)[groups.codes], int(used.sum()))
    return groups, members[own.first[used]]
