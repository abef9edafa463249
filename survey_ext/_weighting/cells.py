"""Finds the weighting cells: the sets of rows that no step of a chain can tell apart."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from survey_ext._arrays.grouping import Grouping, by_value, cross
from survey_ext._arrays.types import Floats
from survey_ext._frames.labels import Name
from survey_ext._frames.table import Columns
from survey_ext._sums.backend import Records
from survey_ext._sums.memory import backend_of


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
