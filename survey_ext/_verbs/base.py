"""What all verbs share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

from survey_ext._cached import cached_property
from survey_ext._errors import SurveyError
from survey_ext._frames.labels import Name
from survey_ext._frames.lazy import open_table
from survey_ext._frames.planned import PlannedTable, is_remote
from survey_ext._frames.table import Table, is_frame
from survey_ext._storage import codec
from survey_ext._storage.opening import open_state
from survey_ext._storage.state import State
from survey_ext._verbs.context import Context


class SurveyBase:
    _from_frame = False  # straight from `.survey`, with no verb applied

    def __init__(self, frame: Any) -> None:
        if not (is_frame(frame) or is_remote(frame)):
            raise SurveyError(
                f"A Survey is made from a pandas, polars, DuckDB or Spark frame, not from {type(frame).__name__}."
            )
        self._table: Table = open_table(frame)
        self._from_frame = True

    @cached_property
    def _state(self) -> State:
        """Read at first use, so that `reset()` and `design()` can be reached on a frame whose design is broken."""
        return open_state(self._table)

    def _with(self, state: State) -> Self:
        survey = object.__new__(type(self))
        survey._table, survey._state = state.table, state
        return survey

    def _open(self, verb: str, columns: Sequence[Name] = (), where: Any = None) -> Context:
        """Fits the weights if need be. `columns` are those that the caller is about to read."""
        return Context(self._state, verb, columns, where)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickles as the frame and the recipe's JSON, which every later release reads."""
        frame = self._table.plan if isinstance(self._table, PlannedTable) else self._table.frame
        if self._from_frame:
            return type(self), (frame,)
        return type(self), (frame,), (codec.dumps(self._state.recipe), self._state.placement is not None)

    def __setstate__(self, state: tuple[str, bool]) -> None:
        recipe, carried = state
        self._state = (self._state if carried else State(self._table)).reweighted(codec.loads(recipe)[0])
        self._from_frame = False

    @property
    def survey(self) -> Self:
        """The survey itself, so that `.survey` may be repeated in a chain."""
        return self
