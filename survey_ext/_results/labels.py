"""What each number of an estimate is of. Result columns are built here alone."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from survey_ext._arrays.types import Ints
from survey_ext._errors import SurveyError, listing
from survey_ext._frames.labels import Name, key, plain
from survey_ext._frames.table import build_frame


@dataclass(frozen=True, eq=False)
class Labels:
    """Each column has one entry for each estimate: a list, or a native array that keeps its dtype."""

    statistic: str  # "mean", "total", ...
    groups: Mapping[Name, Any]
    details: Mapping[str, Any]  # "variable", then "level", "q" or "term"
    polars: bool

    def frame(self, numbers: Mapping[str, Any]) -> Any:
        """A group column that is named like a result column gets the suffix `_group`."""
        rest = {**self.details, **numbers}
        columns: dict[Any, Any] = {}
        for name, values in self.groups.items():
            own = name
            while own in rest or (own != name and own in self.groups):
                own = f"{own}_group"
            columns[own] = values
        return build_frame(columns | rest, self.polars)

    def text(self, rows: Sequence[int]) -> dict[Name, list[str]]:
        """Some rows as text, by column."""
        columns = [*self.groups.items(), *((f"{n} " if n in self.groups else n, v) for n, v in self.details.items())]
        return {name: [_text(values[int(row)]) for row in rows] for name, values in columns}

    def name(self, row: int) -> str:
        """One estimate in a line."""
        parts = [f"{name}={_text(values[row])}" for name, values in self.groups.items()]
        return ", ".join([*(_text(values[row]) for values in self.details.values()), *parts])

    def renamed(self, statistic: str, variables: Sequence[str]) -> Labels:
        return replace(self, statistic=statistic, details={**self.details, "variable": list(variables)})

    def variables(self, rows: Ints) -> list[str]:
        return [
            str(self.details["variable"][row]) if "variable" in self.details else self.statistic
            for row in rows.tolist()
        ]

    def align(self, other: Labels) -> Ints:
        """For each estimate here, its counterpart in `other`: by label, and by position among variables."""
        mine, theirs = self._keys(), other._keys()
        place = {own: row for row, own in enumerate(theirs)}
        if len(mine) != len(theirs) or set(mine) != set(theirs):
            odd = [self.name(i) for i, own in enumerate(mine) if own not in place]
            odd += [other.name(i) for i, own in enumerate(theirs) if own not in set(mine)]
            raise SurveyError(
                f"a - b: the two estimates must have the same groups and levels, but only one has "
                f"{listing([f'({name})' for name in odd])}. Narrow both with where=, or use contrast()."
            )
        return np.array([place[own] for own in mine])

    def _keys(self) -> list[tuple[Any, ...]]:
        """Each estimate's labels but its variable, and how many earlier ones share them."""
        columns = [*self.groups.values(), *(v for name, v in self.details.items() if name != "variable")]
        seen: Counter[tuple[Any, ...]] = Counter()
        keys = []
        for row in range(len(next(iter(self.details.values())))):
            own = tuple(key(values[row]) for values in columns)
            keys.append((*own, seen[own]))
            seen[own] += 1
        return keys


def one_type(values: Sequence[Any]) -> list[Any]:
    """Labels of several columns, as text if they would not fit one column otherwise."""
    kinds = {float if type(value) is int else type(value) for value in values if value is not None}
    return list(values) if len(kinds) <= 1 else [None if v is None else str(plain(v)) for v in values]


def _text(value: Any) -> str:
    return "null" if value is None or (np.ndim(value) == 0 and pd.isna(value)) else str(plain(value))
