"""Which estimate is taken from which in a - b, and what the differences are called."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from survey_ext._arrays.types import Ints
from survey_ext._errors import SurveyError, listing
from survey_ext._frames.labels import Name, key
from survey_ext._results.labels import Labels

Place = tuple[bool, Name]  # whether a column is a group's, and its name
_VARIABLE: Place = (False, "variable")
_MUST_AGREE = {(False, "level"), (False, "term")}


def pair_off(first: Labels, second: Labels) -> tuple[Ints, Ints, Labels]:
    """For each difference, its place in `first` and in `second`; and the differences' labels.

    A column with one label throughout, such as q in the two sides of an interquartile range, pairs nothing,
    and moves into the name of the variable.
    """
    left, right = _columns(first), _columns(second)
    own, other = _pairing_columns(left, right), _pairing_columns(right, left)
    mine: Ints = np.arange(first.size)
    theirs: Ints = np.arange(second.size)
    if second.size == 1 and not other:
        theirs = np.zeros(first.size, np.intp)
    elif first.size == 1 and not own:
        mine = np.zeros(second.size, np.intp)
    else:
        if set(own) == set(other):
            other = own
        keys = [left[place] for place in own], [right[place] for place in other]
        if _VARIABLE in left and set(left[_VARIABLE]) == set(right.get(_VARIABLE, ())):
            keys = [*keys[0], left[_VARIABLE]], [*keys[1], right[_VARIABLE]]
        theirs = _counterparts(first, second, _numbered(keys[0], first.size), _numbered(keys[1], second.size))
    notes = _unshared(left, own, right), _unshared(right, other, left)
    sides = _names(first, mine, notes[0]), _names(second, theirs, notes[1])
    longer, gone = (first, notes[0]) if first.size >= second.size else (second, notes[1])
    groups = {name: values for name, values in longer.groups.items() if (True, name) not in gone}
    details = {name: values for name, values in longer.details.items() if (False, name) not in gone}
    labels = replace(longer, groups=groups, details=details)
    return mine, theirs, labels.renamed("difference", [f"{a} - {b}" for a, b in zip(*sides, strict=True)])


def _columns(labels: Labels) -> dict[Place, list[Any]]:
    groups = {(True, name): [*map(key, values)] for name, values in labels.groups.items()}
    return groups | {(False, name): [*map(key, values)] for name, values in labels.details.items()}


def _pairing_columns(own: dict[Place, list[Any]], other: dict[Place, list[Any]]) -> list[Place]:
    def pairs(place: Place) -> bool:
        if len(set(own[place])) > 1:
            return True
        return place in other and (place in _MUST_AGREE or (place[0] and len(set(other[place])) > 1))

    return [place for place in own if place != _VARIABLE and pairs(place)]


def _unshared(own: dict[Place, list[Any]], pairing: list[Place], other: dict[Place, list[Any]]) -> list[Place]:
    rest = (place for place in own if place != _VARIABLE and place not in pairing)
    return [place for place in rest if set(own[place]) != set(other.get(place, ()))]


def _names(labels: Labels, rows: Ints, noted: list[Place]) -> list[str]:
    text = [values[0] for values in labels.text([0]).values()]
    places = [(True, name) for name in labels.groups] + [(False, name) for name in labels.details]
    parts = [f"{place[1]}={label}" for place, label in zip(places, text, strict=True) if place in noted]
    note = f" ({', '.join(parts)})" if parts else ""
    nested = labels.statistic == "difference"
    return [(f"({name})" if nested else name) + note for name in labels.variables(rows)]


def _numbered(columns: list[list[Any]], size: int) -> list[tuple[Any, ...]]:
    """Each estimate's labels, and how many earlier ones share them: other variables pair by position."""
    seen: Counter[tuple[Any, ...]] = Counter()
    keys = []
    for row in zip(*columns, strict=True) if columns else [()] * size:
        keys.append((*row, seen[row]))
        seen[row] += 1
    return keys


def _counterparts(first: Labels, second: Labels, mine: list[Any], theirs: list[Any]) -> Ints:
    place, known = {own: row for row, own in enumerate(theirs)}, set(mine)
    odd = [(first, row) for row, own in enumerate(mine) if own not in place]
    odd += [(second, row) for row, own in enumerate(theirs) if own not in known]
    if odd:
        shown = listing([f"({labels.name(row)})" for labels, row in odd[:5]], len(odd))
        raise SurveyError(
            f"a - b: the two estimates must have the same groups and levels, but only one has {shown}. "
            "Narrow both with where=, or use contrast()."
        )
    return np.array([place[own] for own in mine])
