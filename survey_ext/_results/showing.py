"""How an Estimate prints."""

from __future__ import annotations

from typing import Any

import numpy as np

from survey_ext._arrays.types import Ints
from survey_ext._errors import SurveyError
from survey_ext._results.labels import Labels
from survey_ext._results.source import Request, Source


class ShownEstimate:
    _source: Source
    _labels: Labels
    _n: Ints
    _default: Request

    def _numbers(self, request: Request, level: float) -> dict[str, Any]:
        raise NotImplementedError

    def __repr__(self) -> str:
        try:
            numbers = self._numbers(self._default, 0.95)
            note = f"Standard errors: {self._source.describe(self._default)}; 95% intervals."
        except SurveyError as error:
            numbers, note = {"estimate": self._source.value, "n": self._n}, f"No standard errors. {error}"
        rows = list(range(min(len(self._n), 20)))
        columns = self._labels.text(rows) | {
            f"{n} ": [f"{x:.4g}" for x in np.asarray(v)[rows]] for n, v in numbers.items()
        }
        cells = [[str(name), *values] for name, values in columns.items()]
        lines = ["  ".join(c[i].rjust(max(map(len, c))) for c in cells) for i in range(len(rows) + 1)]
        return "\n".join([f"Estimate: {self._labels.statistic}", *lines, note])
