"""The design read from the data: base weights and stages."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from survey_ext._arrays.grouping import Grouping, cross
from survey_ext._arrays.types import Floats, Ints
from survey_ext._design.settings import DesignSettings
from survey_ext._design.stage import Stage
from survey_ext._errors import SurveyError, listing, plural
from survey_ext._frames.checks import check_amounts
from survey_ext._frames.labels import Name
from survey_ext._frames.table import Columns


class Design:
    """Strata and clusters are numbered by their labels, so that neither row order nor dtype matters."""

    def __init__(self, settings: DesignSettings, table: Columns, counts: Ints | None = None) -> None:
        """`counts` is for a table of sums: how many rows each of its rows stands for."""
        self.settings = settings
        self.rows = len(table)
        self._table = table
        self._counts = counts
        if not self.rows:
            raise SurveyError("The frame is empty: there are no rows to weight or to estimate from.")
        for name in (*settings.strata, *settings.cluster):
            factor = table.factor(name, "label")
            if factor.has_null:
                nulls = factor.nulls.sum() if counts is None else counts[factor.nulls].sum()
                raise SurveyError(
                    f"design: column {name!r} is null in {plural(nulls, 'row')}. "
                    "Every row needs its stratum and cluster; fill them in."
                )
        self.stages = self._read_stages()
        self.base = self._read_base()

    @property
    def first(self) -> Stage:
        return self.stages[0]

    @property
    def clustered(self) -> bool:
        return self.first.size < self.rows

    @property
    def df(self) -> int:
        return self.first.size - self.first.strata.size

    def describe_unit(self, unit: int) -> str:
        units = self.first.units
        if units is None:
            return f"row {unit}"
        return self._table.describe_row((*self.settings.strata, self.settings.cluster[0]), units.first[unit])

    def _read_stages(self) -> list[Stage]:
        settings = self.settings
        outer = self._table.cross(settings.strata, "label")
        names = settings.strata
        reach: Floats = np.ones(outer.size)
        stages = []
        # Without an fpc the first stage counts as drawn with replacement, and later stages add nothing.
        for depth in range(len(settings.fpc) or 1):
            units, strata = None, outer if self._counts is None else outer.counting(self._counts)
            if settings.cluster:
                units = cross([outer, self._table.factor(settings.cluster[depth], "label")], self.rows)
                strata = outer.take(units.first)
            describe = _describer(self._table, names, outer)
            fraction: Floats = np.zeros(outer.size)
            if settings.fpc:
                fraction = self._read_fraction(settings.fpc[depth], outer, strata.counts, describe)
            word = "row" if units is None else f"cluster ({settings.cluster[depth]!r})"
            stages.append(Stage(units, strata, fraction, reach, settings.lonely, describe, word))
            if units is not None:
                outer, names, reach = units, (*names, settings.cluster[depth]), strata.spread(reach * fraction)
        return stages

    def _read_fraction(self, name: Name, strata: Grouping, sampled: Ints, describe: Callable[[int], str]) -> Floats:
        values = self._table.numbers(name, "design")
        check_amounts(values, "design", f"the fpc {name!r}", positive=True, counts=self._counts)
        each = values[strata.first]
        varying = np.unique(strata.codes[np.abs(values - strata.spread(each)) > 1e-9 * values])
        if len(varying):
            raise SurveyError(
                f"design: the fpc {name!r} varies within {listing([describe(h) for h in varying[:5]], len(varying))}. "
                "It must be one population count, or one sampling fraction, for each stratum."
            )
        if each.max() <= 1:
            return each
        short = np.flatnonzero(each < sampled * (1 - 1e-9))
        if len(short):
            shown = [f"{describe(h)} ({each[h]:g} in the population, {sampled[h]:,} sampled)" for h in short[:5]]
            raise SurveyError(
                f"design: the fpc {name!r} is below the sample count in {listing(shown, len(short))}. "
                "Give population counts, or sampling fractions, for all strata alike."
            )
        return np.minimum(sampled / each, 1)

    def _read_base(self) -> Floats:
        if self.settings.weight is None:
            if not self.settings.fpc:
                return np.ones(self.rows)
            last = self.stages[-1]
            return last.row_strata.spread(1 / (last.reach * last.fraction))
        weights = self._table.numbers(self.settings.weight, "design")
        check_amounts(weights, "design", f"the weight {self.settings.weight!r}", counts=self._counts)
        if not weights.any():
            raise SurveyError(f"design: the weight {self.settings.weight!r} is zero in every row. Name another column.")
        return weights


def _describer(table: Columns, names: Sequence[Name], strata: Grouping) -> Callable[[int], str]:
    return lambda stratum: table.describe_row(names, strata.first[stratum]) if names else "the whole sample"
