"""The sums that diagnostics need from a frame that stays in its engine. Imported only then, as it loads narwhals."""

from __future__ import annotations

from collections.abc import Sequence

import narwhals as nw
import numpy as np

from survey_ext._arrays.grouping import Grouping
from survey_ext._frames.labels import Name
from survey_ext._frames.table import Table
from survey_ext._looking.benchmarks import Items
from survey_ext._looking.weights import Weighted
from survey_ext._pushdown.engine import ROWS, grouped
from survey_ext._pushdown.fit import BASE, CELL, SCOPE, WEIGHT
from survey_ext._pushdown.verbs import _fitted
from survey_ext._storage.state import State
from survey_ext._weighting.chain import Chain


def chain_of(state: State) -> Chain:
    return _fitted(state)[0].chain


def weighted(state: State) -> Weighted:
    """One more pass, for the squares of the base weights."""
    sample, table = _fitted(state)
    chain, frame = sample.chain, sample.prepare(nw.from_native(table.plan))
    scale = float(chain.base.max())
    sums = grouped(table, frame, [CELL], {BASE: (nw.col(BASE) / scale) ** 2}, "the columns of the weighting steps")
    squares = Grouping(sums[CELL].to_numpy(), len(chain.base)).sum(sums[BASE].to_numpy())
    return Weighted(sample.design, chain, squares, None)


def items(state: State, verb: str, columns: Sequence[Name]) -> Items:
    """The rows that estimates use, summed by the combinations of some columns."""
    sample, table = _fitted(state)
    frame, conditions = sample.prepare(nw.from_native(table.plan)), state.recipe.where
    keys = [*columns, *(name for condition in conditions for name in condition.columns)]
    sums = grouped(table, frame.filter(nw.col(SCOPE)), keys, {WEIGHT: nw.col(WEIGHT)}, "the benchmarks' columns")
    small = Table(sums)
    inside = np.logical_and.reduce([np.ones(len(small), bool), *(c.evaluate(small, verb)[0] for c in conditions)])
    return Items(small, sums[ROWS].to_numpy().astype(float), sums[WEIGHT].to_numpy()).among(inside)
