"""The library's error and warning, and the phrases that its messages share."""

from __future__ import annotations

import difflib
import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from types import FrameType
from typing import Any, SupportsInt

_PACKAGE = os.path.dirname(__file__) + os.sep
_SHOWN = 5


class SurveyError(ValueError):
    """Input from which no right answer can be computed. The message names the cause and the remedy."""

    __module__ = "survey_ext"


class SurveyWarning(UserWarning):
    """A result that is defined, but that should not be used without a second look."""

    __module__ = "survey_ext"


def warn(message: str) -> None:
    """Issue a `SurveyWarning` that points at the first line outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and (frame.f_code.co_filename.startswith(_PACKAGE) or frame.f_code.co_name == "__get__"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SurveyWarning, stacklevel=level)


def plural(count: SupportsInt, noun: str) -> str:
    """'1 row', '1,200 rows'."""
    return f"{int(count):,} {noun}{'' if int(count) == 1 else 's'}"


def listing(items: Sequence[str], total: int | None = None) -> str:
    """Up to five items, and how many more there are."""
    more = (len(items) if total is None else total) - min(len(items), _SHOWN)
    return ", ".join(items[:_SHOWN]) + (f" and {more:,} more" if more > 0 else "")


def offenders(values: Sequence[Any], rows: Iterable[float], total: int | None = None) -> str:
    """Up to five values with their row counts: "'a' (3 rows), 'b' (1 row)"."""
    shown = [f"{value!r} ({plural(n, 'row')})" for value, n in zip(values[:_SHOWN], rows, strict=False)]
    return listing(shown, len(values) if total is None else total)


def nearest(name: Any, valid: Iterable[Any]) -> list[Any]:
    """The valid names that look most like `name`."""
    by_text = {str(v).casefold(): v for v in valid}
    return [by_text[t] for t in difflib.get_close_matches(str(name).casefold(), by_text, n=3, cutoff=0.6)]


def suggest(name: Any, valid: Iterable[Any]) -> str:
    """A sentence that offers the nearest valid names, or else the first few."""
    valid = list(valid)
    if close := nearest(name, valid):
        return f"Did you mean {' or '.join(map(repr, close))}?"
    more = f" and {len(valid) - 15:,} more" if len(valid) > 15 else ""
    return f"Choose from {', '.join(map(repr, valid[:15]))}{more}."


def check_choice(verb: str, option: str, value: Any, valid: Iterable[str]) -> None:
    """Refuse a value that is not one of the option's names."""
    valid = list(valid)
    if not isinstance(value, str) or value not in valid:
        raise SurveyError(f"{verb}: {option}={value!r} is not known. {suggest(value, valid)}")
