"""Finds the weighting cells: the sets of rows that no step of a chain can tell apart.

A limit on weights tells apart any two base weights, but treats alike all rows that it does not clip. So with many
distinct base weights, only the rows near or past a limit get cells of their own. The others of a crossing of the
steps' columns stay *pooled* in one cell.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from survey_ext._arrays.grouping import Grouping, by_value, compact, cross
from survey_ext._arrays.types import Floats, Ints, Mask
from survey_ext._frames.labels import Name
from survey_ext._frames.table import Columns
from survey_ext._sums.backend import Records
from survey_ext._sums.memory import backend_of

POOLED_FROM = 20_000  # rows in memory
_FEW_WEIGHTS = 256  # distinct ones among 1,000 rows
_MARGIN = 1.15  # rows within this factor of a limit are kept apart, since the fit moves as they are


@dataclass(frozen=True, eq=False)
class Cells:
    of_row: Grouping
    table: Columns  # a row for each cell
    mass: Floats  # the sum of its base weights
    crossed: tuple[Name, ...] | None = None  # the columns, if the cells are just their crossing, in its order


def find_cells(table: Columns, names: Sequence[Name], base: Floats, by_weight: bool) -> Cells:
    """By the steps' columns, and by the base weight or else by whether it is zero."""
    backend = backend_of(base)
    records = backend.records(table, names, [base], [] if backend.in_memory else [base if by_weight else base == 0])
    cells, crossed = _of_records(records, names, by_weight)
    mass = cells.sum(records.sums[0])
    return Cells(records.grouping(cells), records.table.take(cells.first), mass, tuple(names) if crossed else None)


def _of_records(records: Records, names: Sequence[Name], by_weight: bool) -> tuple[Grouping, bool]:
    """The cells, and whether they are just the crossing of the columns."""
    base, parts = records.sums[0], records.table.encodings(names)
    if records.counts is not None:  # an engine has grouped them already
        return Grouping.each(len(base)), False
    if by_weight:
        parts.append(by_value(base))
    elif base.min() == 0:
        parts.append(Grouping((base == 0).view(np.uint8), 2))
    if any(part.size > len(base) // 2 + 128 for part in parts):  # nothing to gain from grouping
        return Grouping.each(len(base)), False
    return cross(parts, len(base)), all(part.size == 1 for part in parts[len(names) :])


def has_many_weights(base: Any) -> bool:
    """Whether pooling could save much."""
    if isinstance(base, np.ndarray):
        return len(base) >= POOLED_FROM and by_value(base[:: len(base) // 1000 + 1]).size > _FEW_WEIGHTS
    return len(np.unique(base.backend.first_rows([base], 1000))) > _FEW_WEIGHTS


class Pooling:
    """In each crossing, the rows whose base weight lies between `low` and `high` are pooled. At first all are."""

    def __init__(self, table: Columns, names: Sequence[Name], base: Floats) -> None:
        self._base, self._crossings = base, find_cells(table, names, base, by_weight=False)
        self.cells, size = self._crossings, len(self._crossings.mass)
        self.low, self.high = np.zeros(size), np.full(size, np.inf)
        self.crossing_of: Ints = np.arange(size)  # of each cell
        self.pooled: Mask = np.ones(size, bool)  # of each cell

    def holds(self, least: Floats, most: Floats) -> bool:
        """Whether all pooled rows lie within the base weights that, for each cell, no step would clip."""
        own = self.crossing_of[self.pooled]
        return bool(((self.low[own] >= least[self.pooled]) & (self.high[own] <= most[self.pooled])).all())

    def narrow(self, least: Floats, most: Floats) -> None:
        own = self.crossing_of[self.pooled]
        self.low[own] = np.maximum(self.low[own], least[self.pooled] * _MARGIN)
        self.high[own] = np.minimum(self.high[own], most[self.pooled] / _MARGIN)
        base, crossings = self._base, self._crossings.of_row
        inside = ~(base > crossings.spread(np.minimum(self.high, np.finfo(float).max)))
        if self.low.any():
            inside = inside & ~(crossings.spread(self.low) > base)
        of_row, mass = self._split_rows(inside) if isinstance(base, np.ndarray) else self._split_in_engine(inside)
        self.cells = Cells(of_row, self._crossings.table.take(self.crossing_of), mass)

    def _split_rows(self, inside: Mask) -> tuple[Grouping, Floats]:
        crossings, apart = self._crossings.of_row, np.flatnonzero(~inside)
        codes = crossings.codes.astype(np.intp)
        codes[apart] = crossings.size + np.arange(len(apart))
        cells, kept = compact(codes, crossings.size + len(apart))
        self.crossing_of = np.append(np.arange(crossings.size), crossings.codes[apart])[kept]
        self.pooled = kept < crossings.size
        return cells, cells.sum(self._base)

    def _split_in_engine(self, inside: Any) -> tuple[Grouping, Floats]:
        base: Any = self._base
        crossing = self._crossings.of_row.codes
        records = base.backend.records(base.backend.table, (), [base, inside, crossing], [crossing, base * ~inside])
        self.crossing_of, self.pooled = np.rint(records.sums[2] / records.counts).astype(np.intp), records.sums[1] > 0
        return records.grouping(Grouping.each(len(self.pooled))), records.sums[0]
