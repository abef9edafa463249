"""A regression formula, and the model matrices that formulaic makes of it."""

from __future__ import annotations

import ast
import math
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from survey_ext import _limits
from survey_ext._arrays.grouping import compact
from survey_ext._arrays.types import Floats, Ints, Mask
from survey_ext._errors import SurveyError, listing, offenders, plural
from survey_ext._frames.checks import check_amounts
from survey_ext._frames.column import Column
from survey_ext._frames.labels import Name, match
from survey_ext._frames.table import Columns

MOST_COEFFICIENTS = 2_000
MOST_ENTRIES = 200_000_000
_FORM = "Formulas look like 'y ~ x + C(region) + age:sex'; put a column name with spaces or signs in `backticks`."
_QUOTED = re.compile(r"""`([^`]*)`|"[^"]*"|'[^']*'""")


class Formula:
    """'outcome ~ terms', checked against a table's columns."""

    def __init__(self, text: Any, table: Columns) -> None:
        import formulaic

        if not isinstance(text, str):
            raise SurveyError(f"regress: the formula must be text, not {text!r}. {_FORM}")
        if "`1`" in text or "`0`" in text:
            raise SurveyError("regress: a formula takes 0 and 1 for the intercept. Write such a column as Q('1').")
        with _translated("regress"):
            parsed = formulaic.Formula(text)
        sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
        if not all(isinstance(side, formulaic.SimpleFormula) and len(side) for side in sides) or len(parsed.lhs) > 1:
            raise SurveyError(f"regress: {text!r} must have one outcome left of '~', and terms right of it. {_FORM}")
        self.text, self.left, self.right = " ".join(text.split()), parsed.lhs, parsed.rhs
        self.outcome = str(self.left[0]).strip("`")
        self._names = {str(name): name for name in table.names}
        with _translated("regress"):
            self._reads = {
                f.expr: self._read_by(f) for side in (self.left, self.right) for t in side for f in t.factors
            }
        self.outcomes, self.predictors = self._columns(self.left), self._columns(self.right)
        table.require(self.columns, "regress")
        if not self.outcomes or self.left[0] in self.right:
            raise SurveyError(f"regress: the outcome {self.outcome!r} must be a column, and not among the terms.")

    @property
    def columns(self) -> tuple[Name, ...]:
        return tuple(dict.fromkeys((*self.outcomes, *self.predictors)))

    def _columns(self, side: Any) -> tuple[Name, ...]:
        return tuple(dict.fromkeys(name for term in side for f in term.factors for name in self._reads[f.expr]))

    def _read_by(self, factor: Any) -> list[Name]:
        from formulaic.transforms import TRANSFORMS

        if factor.eval_method.value != "python":
            return [self._names.get(factor.expr, factor.expr)] if factor.eval_method.value == "lookup" else []
        found = [quoted[1] for quoted in _QUOTED.finditer(factor.expr) if quoted[1]]
        nodes = list(ast.walk(ast.parse(_QUOTED.sub(lambda q: "None" if q[1] else q[0], factor.expr).strip())))
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        quoting = [call.args[0] for call in calls if getattr(call.func, "id", None) == "Q" and call.args]
        found += [str(node.value) for node in quoting if isinstance(node, ast.Constant)]
        words = [node.id for node in nodes if isinstance(node, ast.Name) and all(node is not c.func for c in calls)]
        found += [word for word in words if word in self._names or word not in TRANSFORMS]
        return [self._names.get(name, name) for name in found]

    def _uses(self, name: Name) -> list[str]:
        return [expr for expr, names in self._reads.items() if name in names and expr != str(name)]

    def only_labels(self, name: Name) -> bool:
        """Whether every expression that reads the column is C(column), so that no arithmetic is done on it."""
        uses = self._uses(name)
        return bool(uses) and all(re.match(r"C\((`[^`]*`|\w+|Q\('[^']*'\))[,)]", use) for use in uses)

    def check_width(self, data: pd.DataFrame) -> None:
        """Refuses a matrix that would be too large, before it is built."""

        def levels(factor: Any) -> int:
            names = self._reads[factor.expr]
            if len(names) != 1:
                return 1
            values = data[str(names[0])]
            if isinstance(values.dtype, pd.CategoricalDtype) and factor.expr == str(names[0]):
                return len(values.cat.categories)
            plain = re.fullmatch(r"C\((`[^`]*`|\w+)(,.*)?\)", factor.expr)
            return values.nunique() if plain else 1

        width = sum(math.prod(max(levels(factor) - 1, 1) for factor in term.factors) for term in self.right)
        check_size(len(data), width)


def check_size(rows: int, width: int) -> None:
    remedy = "Use fewer terms or levels; a column of text has a coefficient for each level."
    _limits.check_limit("regress: the number of coefficients", width, MOST_COEFFICIENTS, remedy)
    _limits.check_limit("regress: rows times coefficients", rows * width, MOST_ENTRIES, remedy)


def complete_rows(table: Columns, names: Sequence[Name], inside: Mask | None) -> Mask:
    """The rows inside that have a value in each of the columns."""
    used = np.ones(len(table), bool) if inside is None else inside.copy()
    for column in map(table.column, names):
        used &= ~(np.isnan(column.numbers("regress")) if column.is_numeric else column.factor().nulls)
    return used


class ModelData:
    """The formula's columns in the rows of the fit, in the same dtypes whichever library they came from."""

    def __init__(self, formula: Formula, table: Columns, rows: Ints) -> None:
        import formulaic

        self.formula = formula
        self.frame = pd.DataFrame({str(name): self._read(table.column(name), rows) for name in formula.columns})
        formula.check_width(self.frame)
        with _translated("regress"):
            left, right = (
                formulaic.ModelSpec(formula=side, na_action="ignore", output="numpy").get_model_matrix(
                    self.frame, context={}
                )
                for side in (formula.left, formula.right)
            )
            self._spec, outcome, self.matrix = right.model_spec, np.asarray(left, float), np.asarray(right, float)
        if list(left.model_spec.column_names) != [formula.left[0].factors[0].expr] or len(formula.left[0].factors) > 1:
            name = formula.outcomes[0]
            raise SurveyError(
                f"regress: the outcome {formula.outcome!r} must be one column of numbers or booleans. For one level "
                f"against the others, write \"I(`{name}` == 'level') ~ ...\"."
            )
        self.outcome = outcome[:, 0]
        self.names = list(self._spec.column_names)
        self.terms = {str(term).replace("`", ""): list(own) for term, own in self._spec.term_indices.items()}
        if "1" in self.terms:
            self.terms = {"Intercept": self.terms.pop("1")} | self.terms
        self._check(outcome)

    def _read(self, column: Column, rows: Ints) -> Any:
        if not column.is_numeric:
            factor = column.factor()
            levels, kept = compact(factor.codes[rows], factor.size)
            labels = pd.Index([factor.labels[k] for k in kept.tolist()], dtype=object, tupleize_cols=False)
            if column.name not in self.formula.predictors and all(isinstance(own, int | float) for own in labels):
                return labels.to_numpy(float)[levels.codes]  # an outcome whose categories are numbers
            return pd.Categorical.from_codes(levels.codes, labels, ordered=factor.ordered)
        values = column.numbers("regress")[rows]
        check_amounts(values, "regress", f"the column {column.name!r}", signed=True)
        series = column.root.series
        if "bool" in str(series.dtype).lower() or (
            series.dtype == object and pd.api.types.infer_dtype(series) == "boolean"
        ):
            return values != 0
        whole = self.formula.only_labels(column.name) and (np.abs(values) < 2**53).all() and not (values % 1).any()
        return values.astype(np.int64) if whole else values  # floats, since a product of integers could overflow

    def _check(self, outcome: Floats) -> None:
        check_size(*self.matrix.shape)
        if len(set(self.names)) < len(self.names):
            twice = next(name for name in self.names if self.names.count(name) > 1)
            raise SurveyError(f"regress: two coefficients would be named {twice!r}. Rename that column.")
        if empty := [repr(term) for term, own in self.terms.items() if not own]:
            raise SurveyError(
                f"regress: the term {listing(empty)} has no coefficient: it has only one level in the rows used, or "
                "repeats another term. Remove it."
            )
        _check_finite("regress", outcome, [self.formula.outcome])
        _check_finite("regress", self.matrix, self.names)

    def coded(self, name: Name, column: Column, rows: Ints) -> Any:
        """Other values of a predictor, as the fit knows them."""
        own = self.frame[str(name)]
        labelled = isinstance(own.dtype, pd.CategoricalDtype)
        if not (labelled or own.dtype.kind in "bi"):
            values = column.numbers("predict")[rows]
            check_amounts(values, "predict", f"the predictor {name!r}", signed=True)
            return values
        known = own.cat.categories.tolist() if labelled else [False, True] if own.dtype == bool else np.unique(own)
        factor = column.factor()
        levels, kept = compact(factor.codes[rows], factor.size)
        labels = [factor.labels[k] for k in kept.tolist()]
        places = match(labels, list(known), f"predict: column {name!r}")
        if len(new := np.flatnonzero(places < 0)):
            raise SurveyError(
                f"predict: the fit has no coefficient for {name!r} at "
                f"{offenders([labels[k] for k in new], levels.counts[new])}. It knows "
                f"{listing([repr(label) for label in pd.Index(known).tolist()])}. Recode those, or leave them out."
            )
        codes = places[levels.codes]
        return pd.Categorical.from_codes(codes, dtype=own.dtype) if labelled else np.asarray(known)[codes]

    def matrix_of(self, columns: Mapping[Name, Any], size: int) -> Floats:
        """The model matrix of `size` other rows, from the `coded` values of every predictor."""
        check_size(size, len(self.names))
        new = pd.DataFrame({str(name): values for name, values in columns.items()}, index=pd.RangeIndex(size))
        # An expression such as I(x - x.mean()) would mean something else on other rows. Evaluating the fit's own
        # rows beside them shows whether it does.
        both = pd.concat([new, self.frame[new.columns]], ignore_index=True)
        with _translated("predict"):
            matrix = np.asarray(self._spec.get_model_matrix(both, context={}), float)
        changed = ~(np.abs(matrix[size:] - self.matrix) <= 1e-12 * np.abs(self.matrix).max(axis=0)).all(axis=0)
        if changed.any():
            raise SurveyError(
                f"predict: the value of {listing([repr(self.names[j]) for j in np.flatnonzero(changed)])} in one row "
                "depends on the other rows. Use center(), scale() or a constant in the formula."
            )
        _check_finite("predict", matrix[:size], self.names)
        return matrix[:size]


def _check_finite(verb: str, matrix: Floats, names: Sequence[str]) -> None:
    counts = (~np.isfinite(matrix)).sum(axis=0)
    if broken := [f"{names[j]!r} ({plural(counts[j], 'row')})" for j in np.flatnonzero(counts).tolist()]:
        raise SurveyError(
            f"{verb}: {listing(broken)} is undefined or infinite. Change the expression, or leave those rows out "
            "with where=."
        )


@contextmanager
def _translated(verb: str) -> Iterator[None]:
    """A formula runs the user's expressions, which can fail in any way. An unknown level must fail too."""
    from formulaic.errors import DataMismatchWarning

    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except (SurveyError, MemoryError):
        raise
    except Exception as error:
        reason = (str(error).strip() or type(error).__name__).splitlines()[0].rstrip(".")
        raise SurveyError(f"{verb}: the formula cannot be evaluated: {reason}. {_FORM}") from error
