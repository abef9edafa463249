"""The design and the chain, fitted on two small tables of sums."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import narwhals as nw
import numpy as np
import polars as pl

from survey_ext import _limits
from survey_ext._design.design import Design
from survey_ext._errors import SurveyError
from survey_ext._frames.checks import check_amounts
from survey_ext._frames.labels import Name
from survey_ext._frames.planned import PlannedTable
from survey_ext._frames.table import Table
from survey_ext._pushdown.engine import ROWS, attach, grouped, number
from survey_ext._storage.recipe import Recipe
from survey_ext._weighting.chain import Chain

# The columns that `prepare` adds to each row.
BASE, WEIGHT, SCOPE = "_survey_base", "_survey_weight", "_survey_scope"
CELL, PLACE = "_survey_cell", "_survey_place"
_ZERO, _FACTOR, _BAD = "_survey_zero", "_survey_factor", "_survey_bad"


class PushedSample:
    """`cells` has a row for each combination of the steps' columns, and `places` one for each innermost
    cluster, or without clusters for each stratum."""

    def __init__(self, table: PlannedTable, recipe: Recipe) -> None:
        self.table, self.recipe = table, recipe
        settings, frame = recipe.design, nw.from_native(table.plan)
        self._place_keys = [*settings.strata, *settings.cluster[: len(settings.fpc) or 1], *settings.fpc]
        self._refuse_continuous(frame)
        self.places = grouped(table, frame, self._place_keys, {}, "stratum and cluster").filter(pl.col(ROWS) > 0)
        self.design = Design(replace(settings, weight=None), Table(self.places), self.places[ROWS].to_numpy())
        self._unit_weights = any(step.needs_unit_weights for step in recipe.steps)
        self._cell_keys: list[Name] = [n for step in recipe.steps for n in step.columns]
        self._cell_keys.append(BASE if self._unit_weights else _ZERO)
        based = self._with_base(frame)
        bad = ~((nw.col(BASE) >= 0) & nw.col(BASE).is_finite()).fill_null(False)
        sums = {WEIGHT: nw.col(BASE), _BAD: bad.cast(nw.Float64)}
        self.cells = grouped(table, based, self._cell_keys, sums, "the columns of the weighting steps")
        what = f"the weight {settings.weight!r}"
        if self.cells[_BAD].sum():
            wrong = grouped(table, based.filter(bad).head(10_000), [BASE], {}, "weight")
            check_amounts(wrong[BASE].to_numpy(), "design", what, counts=wrong[ROWS].to_numpy())
        if not self.cells[WEIGHT].sum():
            raise SurveyError(f"design: {what} is zero in every row. Name another column.")
        self.rows = int(self.cells[ROWS].sum())
        self.chain = Chain(recipe.steps, Table(self.cells), self.cells[WEIGHT].to_numpy(), self.cells[ROWS].to_numpy())

    def _refuse_continuous(self, frame: Any) -> None:
        """A step that reads quantities is categorical in effect only if they take few values."""
        weight = self.recipe.design.weight
        if weight is not None:
            require_numbers(self.table, weight, "design")
        for step in self.recipe.steps:
            for name in (*step.quantities, *([weight] if step.needs_unit_weights and weight is not None else [])):
                first = frame.select(str(name)).head(100_000).unique().head(_limits.PUSHED_VALUES + 1)
                if grouped(self.table, first, [], {}, "").item() > _limits.PUSHED_VALUES:
                    raise self.table.refusal(
                        f"{step.verb} needs each row's own value of {name!r}, which has too many to group by"
                    )

    def _with_base(self, frame: Any, ordered: bool = False) -> Any:
        settings = self.recipe.design
        if settings.weight is not None:
            frame = frame.with_columns(number(settings.weight).alias(BASE))
        else:
            keys = self._place_keys if settings.fpc else []
            frame = attach(frame, self._keyed(self.places, keys, {BASE: self.design.base}), keys, ordered)
        return frame.with_columns((nw.col(BASE) == 0).alias(_ZERO))

    @staticmethod
    def _keyed(table: pl.DataFrame, keys: list[Name], columns: dict[str, Any]) -> pl.DataFrame:
        return pl.DataFrame({str(name): table[str(name)] for name in keys} | columns)

    def prepare(self, frame: Any, *, places: bool = False, ordered: bool = False) -> Any:
        """The frame with each row's base and final weight, its cell, whether estimates use it, and its place."""
        chain = self.chain
        scope = np.ones(self.cells.height, bool) if chain.in_scope is None else chain.in_scope
        columns = {CELL: np.arange(len(scope)), SCOPE: scope, _FACTOR: chain.atoms.spread(chain.factor)}
        exact = chain.applied[-1].fitted.unit_weights if chain.applied else None
        if exact is not None:
            columns[_FACTOR] = chain.atoms.spread(exact)
        cells = self._keyed(self.cells, self._cell_keys, columns)
        frame = attach(self._with_base(frame, ordered), cells, self._cell_keys, ordered)
        frame = frame.with_columns((nw.col(_FACTOR) * (nw.col(BASE) if exact is None else 1)).alias(WEIGHT))
        if not places:
            return frame
        numbers = {PLACE: np.arange(self.places.height)}
        return attach(frame, self._keyed(self.places, self._place_keys, numbers), self._place_keys)

    def weighted(self, table: PlannedTable, name: str, without: list[Name]) -> Any:
        """The native frame with its weights, as a lazy join."""
        kept = [str(own) for own in table.names if own != name and own not in without]
        frame = self.prepare(nw.from_native(table.plan), ordered=True)
        return frame.select(*kept, nw.col(WEIGHT).alias(name)).to_native()


def require_numbers(table: PlannedTable, name: Name, verb: str) -> None:
    if not table.is_numeric(name):
        raise SurveyError(
            f"{verb}: column {name!r} must hold numbers, but has dtype {table.dtypes[name]}. Convert it to numbers, "
            "or use proportion() for the shares of its levels."
        )
