"""What the verbs call when their frame stays in its engine. Imported only then, since it loads narwhals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from survey_ext._frames.labels import Name
from survey_ext._frames.planned import PlannedTable
from survey_ext._pushdown.analysis import PushedAnalysis
from survey_ext._pushdown.fit import PushedSample
from survey_ext._pushdown.statistics import Question, Variable, answer
from survey_ext._results.estimate import Estimate
from survey_ext._storage import carrier
from survey_ext._storage.state import State
from survey_ext._variance.undefined import warn_undefined


def _fitted(state: State) -> tuple[PushedSample, PlannedTable]:
    assert isinstance(state.table, PlannedTable)
    if state.fit.pushed is None:
        state.fit.pushed = PushedSample(state.table, state.recipe)
    return state.fit.pushed, state.table


def estimate(state: State, verb: str, variables: Sequence[Variable], by: tuple[Name, ...]) -> Estimate:
    sample, table = _fitted(state)
    result = answer(sample, table, Question(verb, variables, by, state.recipe.where))
    source = PushedAnalysis(sample, [result], state.recipe.replicates)
    warn_undefined(verb, result.value, result.n, source.names)
    return Estimate(source, result.labels, result.n, shares=verb == "proportion")


def to_frame(state: State, replicates: bool) -> Any:
    sample, table = _fitted(state)
    if replicates:
        raise table.refusal("Replicate weights need the rows in memory")
    return sample.weighted(table, carrier.WEIGHT, [n for n in state.recipe.columns if carrier.is_domain_column(n)])
