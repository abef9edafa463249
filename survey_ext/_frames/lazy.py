"""A polars LazyFrame, of which only the columns in use are collected."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import polars as pl

from survey_ext._errors import SurveyError
from survey_ext._frames.column import Column
from survey_ext._frames.labels import Name
from survey_ext._frames.table import Columns, Table


class LazyTable(Table):
    def __init__(self, plan: pl.LazyFrame, collected: pl.DataFrame | None = None) -> None:
        self.is_polars = True
        self.plan = plan.clone()
        self._collected = pl.DataFrame() if collected is None else collected
        self._count: int | None = self._collected.height if self._collected.width else None
        Columns.__init__(self, plan.collect_schema().names(), self._fetch, 0)

    def __len__(self) -> int:
        if self._count is None:
            self._count = int(self.plan.select(pl.len()).collect(engine="streaming").item())
        return self._count

    @property
    def frame(self) -> pl.DataFrame:
        self.prefetch(self.names)
        return self._collected.select(self.names)

    @property
    def dtypes(self) -> dict[Name, Any]:
        return dict(self.plan.collect_schema().items())

    def is_numeric(self, name: Name) -> bool:
        return Column(name, pl.Series(dtype=self.dtypes[name])).is_numeric

    def export(self, columns: Mapping[str, Any]) -> pl.LazyFrame:
        return Table(self.frame).export(columns).lazy()

    def _fetch(self, name: Name) -> Column:
        self.prefetch([name])
        return Column(name, self._collected[str(name)])

    def prefetch(self, names: Iterable[Name]) -> None:
        """Collects further columns, in the row order of those already held.

        A query with a join or a group_by may return its rows in another order at each run, so the
        columns held are collected again and the two results matched on them. Rows that tie on all of
        those are interchangeable in everything computed so far.
        """
        held = self._collected
        new = [str(name) for name in dict.fromkeys(names) if name not in held.columns]
        if not new:
            return
        fresh = self.plan.select(*held.columns, *new).collect()
        if held.width and fresh.height == held.height and not fresh.select(held.columns).equals(held):
            place = np.argsort(held.select(pl.arg_sort_by(held.columns)).to_series().to_numpy())
            fresh = fresh.sort(held.columns)[place]
        if self._count not in (None, fresh.height) or (held.width and not fresh.select(held.columns).equals(held)):
            raise SurveyError("The LazyFrame gave other rows when it was run again. Call collect() on it first.")
        self._collected, self._count = held.hstack(fresh.select(new)) if held.width else fresh, fresh.height

    def _replanned(self, plan: pl.LazyFrame, changed: Iterable[Name]) -> LazyTable:
        return LazyTable(plan, self._collected.drop([str(name) for name in changed], strict=False))

    def evaluate(self, expression: Any) -> Column:
        if isinstance(expression, pl.Expr):
            self.prefetch(expression.meta.root_names() or self.names[:1])
        else:
            self.prefetch(self._collected.columns or self.names[:1])
        return Table(self._collected).evaluate(expression)

    def assign(self, columns: Mapping[str, Any]) -> LazyTable:
        given = {n: pl.Series(v) if isinstance(v, list | np.ndarray) else v for n, v in columns.items()}
        return self._replanned(self.plan.with_columns(**given), columns)

    def drop(self, names: Iterable[Name]) -> LazyTable:
        gone = [str(name) for name in names if name in self]
        return self._replanned(self.plan.drop(gone), gone) if gone else self


def open_table(frame: Any) -> Table:
    return LazyTable(frame) if isinstance(frame, pl.LazyFrame) else Table(frame)
