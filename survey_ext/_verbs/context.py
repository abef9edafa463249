"""A fitted survey, narrowed to a domain and ready for a statistic."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from survey_ext import _limits
from survey_ext._arrays.types import Floats, Mask
from survey_ext._estimators.selection import Selection
from survey_ext._estimators.statistic import Statistic
from survey_ext._frames.conditions import check_expression, is_plain, native_errors, parse_condition, truth
from survey_ext._frames.labels import Name
from survey_ext._results.estimate import Estimate
from survey_ext._results.labels import Labels
from survey_ext._results.naming import label_estimates
from survey_ext._storage.state import State
from survey_ext._variance.analysis import Analysis
from survey_ext._variance.measured import Piece
from survey_ext._variance.undefined import warn_undefined


class Context:
    """`rows`, `weights` and `inside` are in the sample's order, which for a carrying frame may not be its own."""

    def __init__(self, state: State, verb: str, columns: Sequence[Name], where: Any = None) -> None:
        self.state, self.verb, self.table, self.columns = state, verb, state.table, columns
        conditions = [*state.recipe.where]
        if where is not None and is_plain(where):
            conditions.append(parse_condition(where, self.table, verb))
        self.table.prefetch([*state.recipe.columns, *columns, *(n for c in conditions for n in c.columns)])
        self.rows, self.sample = state.rows, state.sample
        self.design, self.weights = self.sample.design, self.sample.weights
        masks = [condition.evaluate(self.rows, verb)[0] for condition in conditions]
        if where is not None and not is_plain(where):
            with native_errors(verb):
                column = self.table.evaluate(check_expression(where, self.table, verb))
            masks.append(truth(column if state.placement is None else column.take(state.placement.source_rows), verb))
        if state.placement is not None and state.placement.is_subset:
            masks.append(state.placement.source_rows >= 0)
        if self.sample.chain.in_scope is not None:
            masks.append(self.sample.chain.in_scope)
        self.inside: Mask | None = np.logical_and.reduce(masks) if masks else None

    def series(self, name: str, values: Floats) -> Any:
        """A native series over the caller's rows, from values in the sample's order."""
        return self.table.series(name, self.state.in_frame_order(values))

    def select(self, by: tuple[Name, ...] = (), per_group: int = 1) -> Selection:
        selection = Selection.of(self.verb, self.rows, self.weights, self.inside, by)
        size = selection.group_count * per_group
        _limits.check_limit(f"{self.verb}: the number of estimates", size, _limits.ESTIMATES, "Use fewer groups.")
        return selection

    def labels(
        self,
        selection: Selection,
        variables: Sequence[Any],
        inner: str | None = None,
        levels: Sequence[Sequence[Any]] | None = None,
    ) -> Labels:
        """For estimates by variable, then group, then each of that variable's `levels` in the column `inner`."""
        return label_estimates(selection, self.table, variables, inner, levels, self.state.frame_rows)

    def analysis(self, statistic: Statistic, labels: Labels, outcomes: Sequence[Name]) -> Analysis:
        """Warns of undefined estimates."""
        analysis = Analysis(
            [Piece(statistic, self.sample, self.state.recipe.replicates, self.rows, outcomes, labels.name)]
        )
        warn_undefined(self.verb, statistic.value, statistic.domains.n, analysis.measured.names)
        return analysis

    def estimate(
        self, statistic: Statistic, labels: Labels, outcomes: Sequence[Name], *, shares: bool = False
    ) -> Estimate:
        return Estimate(self.analysis(statistic, labels, outcomes), labels, statistic.domains.n, shares=shares)
