"""Model formulas: the (1|...) terms are split off here, and formulaic handles the rest."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from survey_ext._errors import SurveyError, listing

_QUOTED = re.compile(r"`[^`]*`|\"[^\"]*\"|'[^']*'")
_NAME = re.compile(r"`([^`]+)`|([^\W\d][\w.]*)")
_EXAMPLE = "'y ~ female*black + (1|state) + (1|age:edu)'"


@dataclass(frozen=True)
class ModelFormula:
    """A parsed formula."""

    text: str
    outcome: str
    fixed: Any  # formulaic's right-hand side
    groups: tuple[tuple[str, ...], ...]  # the crossed columns of each (1|...) term
    predictors: tuple[str, ...]  # the columns that `fixed` reads
    plain: frozenset[str]  # those that stand alone, and are categories unless they hold numbers
    categories: frozenset[str]  # those that stand in C(...)
    computed: frozenset[str]  # those inside any other expression

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.predictors, *(name for term in self.groups for name in term)]))

    def width(self, levels: dict[str, int]) -> int:
        """At most how many columns the categorical predictors, with these numbers of levels, give."""
        total = 0
        for term in self.fixed:
            columns = 1
            for factor in term.factors:
                kind, names = _read_factor(factor, levels.__contains__)
                if kind != "computed" and names:
                    columns *= levels.get(names[0], 1)
            total += columns
        return total

    def matrix(self, cells: pd.DataFrame, respondents: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """The fixed effects of `cells`, and their names. `respondents` holds each respondent's row.

        Sample and population cells are evaluated as one frame, so that any expression is one function
        of both. Transforms with a state (center, scale, splines) learn it from the respondents.
        """
        with _translated(), np.errstate(all="ignore"):
            spec = formulaic.ModelSpec(formula=self.fixed, na_action="ignore", output="numpy")
            if self.computed:
                learnt = spec.update(output="sparse").get_model_matrix(
                    cells.take(respondents).reset_index(drop=True), context={}
                )
                spec = spec.update(transform_state=learnt.model_spec.transform_state)
            matrix = spec.get_model_matrix(cells, context={})
            values = np.asarray(matrix, dtype=float)
        names = list(matrix.model_spec.column_names)
        if broken := [repr(names[j]) for j in np.flatnonzero(~np.isfinite(values).all(axis=0))]:
            raise SurveyError(
                f"mrp: the predictor {listing(broken)} is undefined or infinite for some respondents or "
                "population cells. Change the expression, or correct those rows."
            )
        return values, names


def parse_formula(text: Any, is_column: Callable[[str], bool]) -> ModelFormula:
    """Parse 'outcome ~ terms'. `is_column` tells a column from a function or module of the same name."""
    if not isinstance(text, str) or len(sides := _split(text, "~")) != 2 or not all(map(str.strip, sides)):
        raise SurveyError(f"mrp: the formula must be text of the form {_EXAMPLE}, not {text!r}.")
    outcome = _name(sides[0])
    if outcome is None:
        raise SurveyError(
            f"mrp: the left side of the formula must be one column, not {sides[0].strip()!r}. Compute the "
            "outcome with assign(...) first; put a name with spaces in `backticks`."
        )
    fixed: list[str] = []
    groups: dict[frozenset[str], tuple[str, ...]] = {}
    for piece in _split(sides[1], "+"):
        if not _has_bar(piece):
            fixed.append(piece)
            continue
        piece, *removed = _split(piece, "-")
        for term in _group_terms(piece.strip()):
            groups.setdefault(frozenset(term), term)
        if removed:
            fixed.append("1 -" + "-".join(removed))
    with _translated():
        parsed = formulaic.Formula(" + ".join(fixed) or "1")
        read = [_read_factor(factor, is_column) for term in parsed for factor in term.factors]
    kinds = {
        kind: frozenset(name for k, names in read if k == kind for name in names)
        for kind in ("plain", "categories", "computed")
    }
    predictors = tuple(dict.fromkeys(name for _, names in read for name in names))
    formula = ModelFormula(" ".join(text.split()), outcome, parsed, tuple(groups.values()), predictors, **kinds)
    if outcome in formula.variables:
        raise SurveyError(f"mrp: {outcome!r} is on both sides of the formula. Remove it from the right.")
    return formula


def _masked(text: str) -> str:
    return _QUOTED.sub(lambda quoted: "_" * len(quoted[0]), text)


def _split(text: str, separator: str) -> list[str]:
    """Split outside brackets and quotes."""
    pieces, depth, start = [], 0, 0
    for i, character in enumerate(_masked(text)):
        depth += (character in "([{") - (character in ")]}")
        if character == separator and depth == 0:
            pieces.append(text[start:i])
            start = i + 1
    return [*pieces, text[start:]]


def _has_bar(piece: str) -> bool:
    """Whether there is a | outside Python code, where it would mean 'or'."""
    code: list[bool] = []
    masked = _masked(piece)
    for i, character in enumerate(masked):
        if character in "([{":
            code.append(character != "(" or bool(re.search(r"\w$", masked[:i])))
        elif character in ")]}" and code:
            code.pop()
        elif character == "|" and not any(code):
            return True
    return False


def _name(text: str) -> str | None:
    found = _NAME.fullmatch(text.strip())
    return (found[1] or found[2]) if found else None


def _group_terms(piece: str) -> list[tuple[str, ...]]:
    """The terms of '(1|a:b)'; '(1|a/b)' stands for (1|a) + (1|a:b)."""
    found = re.fullmatch(r"\(\s*1\s*\|(.*)\)", piece, re.DOTALL)
    nests = [[_name(part) for part in _split(nest, ":")] for nest in _split(found[1], "/")] if found else []
    if not nests or any(None in nest for nest in nests):
        raise SurveyError(
            f"mrp: cannot read the term {piece!r}. Varying intercepts are written (1|state), (1|age:edu) or "
            "(1|region/state), joined by '+'. Varying slopes are not supported; for a categorical x, "
            "(1|x:state) lets its effect vary."
        )
    terms: list[tuple[str, ...]] = []
    for nest in nests:
        terms.append(tuple(dict.fromkeys([*(terms[-1] if terms else ()), *filter(None, nest)])))
    return terms


def _read_factor(factor: Any, is_column: Callable[[str], bool]) -> tuple[str, list[str]]:
    """How one of formulaic's factors uses columns, and which. Its own list misses those in splines."""
    method = factor.eval_method.value
    if method != "python":
        return "plain", [factor.expr] if method == "lookup" else []
    aliases: dict[str, str] = {}

    def alias(quoted: re.Match[str]) -> str:
        if quoted[0][0] != "`":
            return quoted[0]
        aliases[name := f"_quoted_{len(aliases)}"] = quoted[0][1:-1]
        return name

    tree = ast.parse(_QUOTED.sub(alias, factor.expr).strip(), mode="eval").body
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    functions = {id(call.func) for call in calls}
    names = [
        aliases.get(node.id, node.id)
        for node in ast.walk(tree)
        if isinstance(node, ast.Name) and id(node) not in functions
    ]
    names = [name for name in names if is_column(name) or name not in TRANSFORMS]
    names += [str(c.args[0].value) for c in calls if _calls(c, "Q") and isinstance(c.args[0], ast.Constant)]
    if isinstance(tree, ast.Call) and len(names) == 1:
        if _calls(tree, "Q"):
            return "plain", names
        if _calls(tree, "C") and (isinstance(tree.args[0], ast.Name) or _calls(tree.args[0], "Q")):
            return "categories", names
    return "computed", names


def _calls(node: ast.AST, function: str) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) == function and bool(node.args)


@contextmanager
def _translated() -> Iterator[None]:
    """A formula runs the user's expressions, which can fail in any way."""
    try:
        yield
    except (SurveyError, MemoryError):
        raise
    except Exception as error:
        reason = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise SurveyError(
            f"mrp: the formula cannot be evaluated: {reason} Formulas look like {_EXAMPLE}; put a column "
            "name with spaces in `backticks`."
        ) from error
