"""Puts `.survey` on pandas and polars frames."""

from __future__ import annotations

from typing import Any

import pandas as pd
import polars as pl


class _Accessor:
    """Unlike polars' own namespaces this keeps nothing on the frame, which may change in place."""

    def __get__(self, frame: Any, owner: type | None = None) -> Any:
        from survey_ext._survey import Survey

        return Survey if frame is None else Survey(frame)


def register() -> None:
    for frame_type in (pd.DataFrame, pl.DataFrame, pl.LazyFrame):
        setattr(frame_type, "survey", _Accessor())  # noqa: B010
