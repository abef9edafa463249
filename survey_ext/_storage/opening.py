"""Reads the design that a frame carries, and refuses whatever cannot be right."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from survey_ext._arrays.types import Ints
from survey_ext._errors import SurveyError, listing, plural
from survey_ext._frames.column import Column
from survey_ext._frames.fingerprint import fingerprint, number_hashes, row_hashes
from survey_ext._frames.labels import Name
from survey_ext._frames.table import Table, from_columns
from survey_ext._storage import codec
from survey_ext._storage.carrier import DESIGN, LABEL, ROW, WEIGHT, body_of, is_domain_column, label_of
from survey_ext._storage.recipe import Recipe, Stamp
from survey_ext._storage.state import Fit, Placement, State, source_rows
from survey_ext._storage.store import STORE, Stored
from survey_ext._weighting.sample import Sample

_START_OVER = "To start over from these rows with no design, use .survey.reset()."
_AS_FIXED = 'To take the weights as fixed numbers, use .survey.design(weight="survey_weight").'


def carrier_columns(table: Table) -> list[Name]:
    """The columns that hold a design's label, under whatever name."""
    found = [name for name, dtype in table.dtypes.items() if _is_labelled(dtype)]
    if DESIGN in table and DESIGN not in found and (not table.in_memory or _used_labels(table.column(DESIGN))):
        found.append(DESIGN)
    return found


def _is_labelled(dtype: Any) -> bool:
    if not isinstance(dtype, pl.Enum | pd.CategoricalDtype) or len(dtype.categories) > 8:
        return False
    return any(isinstance(category, str) and LABEL.fullmatch(category) for category in dtype.categories)


def _used_labels(column: Column) -> list[str]:
    labels = (LABEL.search(value[:40]) for value in column.factor().labels if isinstance(value, str))
    return list(dict.fromkeys(label[0] for label in labels if label))


def open_state(table: Table) -> State:
    carriers = carrier_columns(table)
    if not carriers:
        if WEIGHT in table:
            raise _lost()
        return State(table)
    for name in (DESIGN, WEIGHT, ROW):
        if name not in table or (name == DESIGN and name not in carriers):
            raise _changed(f"its column {name!r} was dropped or renamed, as a join does to a name that both sides have")
    if not len(table):
        raise SurveyError("The frame is empty: no row is left to estimate from. For an empty domain, use where=.")
    label, text = _read_label(table)
    stored = STORE.get(label)
    if stored is not None and text in (None, stored.text):
        recipe, stamp = stored.recipe, stored.stamp
    elif text is None:
        raise SurveyError(
            f"This frame has its design's label in {DESIGN!r} but not its recipe, as when a filtered frame is read "
            "from a file or moved to polars, and this process does not hold the full sample. Load the whole frame "
            f"and estimate with where=. {_START_OVER} {_AS_FIXED}"
        )
    else:
        stored, (recipe, stamp) = None, _read_recipe(label, text)
    if missing := [repr(name) for name in recipe.columns if name not in table]:
        raise _changed(f"its design column {listing(missing)} was dropped or renamed")
    table.prefetch([*recipe.columns, WEIGHT, ROW])
    position = _read_position(table, stamp.rows)
    if stored is None:
        if len(position) < stamp.rows:
            raise SurveyError(
                f"This frame has {len(position):,} of its sample's {stamp.rows:,} rows, and their standard errors "
                "depend on the full sample, which this process does not hold. Load the whole frame and estimate "
                f"with where=. {_START_OVER}"
            )
        stored = _refit(table, position, recipe, stamp, text or "")
        STORE.put(label, stored)
    else:
        _compare(table, position, stored)
    return State(table, recipe, Placement(position, stored), Fit(stored.sample, stored))


def _lost() -> SurveyError:
    return SurveyError(
        f"This frame has the column {WEIGHT!r} but not the design that made it (in {DESIGN!r}), as after CSV, a cast "
        "to text or to_frame(design=False). Estimates would be unweighted, or have wrong standard errors. Keep "
        f"weighted frames in Parquet, or restore the design with .survey.reset().apply(recipe). {_AS_FIXED}"
    )


def _changed(what: str) -> SurveyError:
    return SurveyError(
        f"This frame no longer matches the design that it carries: {what}. Go back to the frame from to_frame(). "
        f"{_START_OVER} {_AS_FIXED}"
    )


def _read_label(table: Table) -> tuple[str, str | None]:
    """The design's label, and its recipe if the column still has it."""
    column = table.column(DESIGN)
    labels, factor = _used_labels(column), column.factor()
    if len(labels) > 1:
        raise _changed(
            f"it holds rows of {len(labels)} designs, concatenated ({listing(labels)}); estimate from each, and "
            "subtract if need be"
        )
    if factor.has_null:
        raise _changed(f"{plural(factor.nulls.sum(), 'row')} came from elsewhere, by a concat or an outer join")
    if not labels or any(labels[0] not in str(value)[:40] for value in factor.labels):
        raise _changed(f"its column {DESIGN!r} was edited")
    dtype = column.series.dtype
    if not isinstance(dtype, pl.Enum | pl.Categorical | pd.CategoricalDtype) and "dictionary" not in str(dtype)[:12]:
        _read_position(table, 2**62)  # a concat can turn the column into text; its repeated rows say more
        raise _lost()
    texts = [
        value for value in column.encoding.values.tolist() if isinstance(value, str) and not LABEL.fullmatch(value)
    ]
    own = [text for text in texts if labels[0] in text[:40]]
    return labels[0], next(iter(own or texts), None)


def _read_recipe(label: str, text: str) -> tuple[Recipe, Stamp]:
    recipe, stamp = codec.loads(text)
    if stamp is None or label_of(body_of(text)) != label or [t.column for t in stamp.columns] != list(recipe.columns):
        raise _changed(f"the recipe in {DESIGN!r} was edited or damaged")
    return recipe, stamp


def _read_position(table: Table, rows: int) -> Ints:
    column = table.column(ROW)
    values = column.numbers("survey") if column.is_numeric else np.full(1, np.nan)
    if not (values.min() >= 0 and values.max() < rows and (values == np.floor(values)).all()):
        raise _changed(f"its column {ROW!r} was edited")
    position = values.astype(np.intp)
    distinct = (
        np.count_nonzero(np.bincount(position)) if position.max() < 16 * len(position) else len(np.unique(position))
    )
    if distinct < len(position):
        raise _changed(
            f"{plural(len(position) - distinct, 'row')} duplicated others, as after a concat or a join to a table "
            "with repeated keys"
        )
    return position


def _edited(names: list[Name]) -> SurveyError:
    return _changed(f"the values of {listing([repr(name) for name in names])} were edited")


def _compare(table: Table, position: Ints, stored: Stored) -> None:
    edited = [
        name
        for name in stored.columns.names
        if not np.array_equal(row_hashes(table.column(name)), row_hashes(stored.columns.column(name))[position])
    ]
    weights = row_hashes(table.column(WEIGHT))
    if edited := edited + [WEIGHT] * (not np.array_equal(weights, number_hashes(stored.weights[position]))):
        raise _edited(edited)


def _refit(table: Table, position: Ints, recipe: Recipe, stamp: Stamp, text: str) -> Stored:
    order = source_rows(position, stamp.rows)
    wanted = {tracked.column: tracked.fingerprint for tracked in stamp.columns} | {WEIGHT: stamp.weights}
    if edited := [name for name, own in wanted.items() if fingerprint(row_hashes(table.column(name))[order]) != own]:
        raise _edited(edited)
    columns = from_columns([table.column(t.column).take(order).with_order(t.order) for t in stamp.columns], stamp.rows)
    sample, weights = Sample(recipe.design, recipe.steps, columns), table.numbers(WEIGHT)[order]
    if not np.allclose(sample.weights, weights, rtol=1e-6, atol=1e-9 * np.abs(weights).mean()):
        raise _changed(f"fitting its recipe again does not give {WEIGHT!r}, as when a design column changes its type")
    return Stored(text, recipe, stamp, columns, sample, weights)


def without_carrier(table: Table) -> Table:
    """The table less the columns that only served a design."""
    carriers = carrier_columns(table)
    served = [name for name in table.names if name == ROW or is_domain_column(name)]
    return table.drop(carriers + served if carriers or WEIGHT in table else [])
