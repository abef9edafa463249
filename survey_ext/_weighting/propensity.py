"""A weighted logistic model of response, and the two adjustments made from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from survey_ext._arrays.grouping import Grouping, cross
from survey_ext._arrays.sparse import gram, one_hot, scale_rows, scipy_sparse, side_by_side, solver
from survey_ext._arrays.types import Floats, Ints
from survey_ext._errors import SurveyError, listing, plural
from survey_ext._frames.labels import Name
from survey_ext._weighting.classes import ClassAdjusted, Transfer
from survey_ext._weighting.collapsing import Collapse
from survey_ext._weighting.layout import Layout
from survey_ext._weighting.newton import Distance, Solution, chord, newton
from survey_ext._weighting.step import Account, Fitted, Link, Weights

CLASS_COLUMN = "propensity_class"
# The score equations X'(w p) = X'(w responded) are calibration equations, with this F = 2p.
_TWICE_LOGISTIC = Distance("logit", 0.0, 2.0)
_LEAST_PROPENSITY = 1e-7


class ResponseModel:
    """Fitted on the distinct patterns of the predictors."""

    def __init__(
        self, transfer: Transfer, numbers: tuple[Name, ...], categories: tuple[Name, ...], weights: Weights
    ) -> None:
        self.transfer, self.names = transfer, (*numbers, *categories)
        atoms, involved = transfer.atoms, transfer.involved
        self.patterns, self.examples = atoms.cells(self.names, involved)
        columns = [np.ones(self.patterns.size)]
        for name in numbers:
            atoms.numbers(name, involved, transfer.verb, signed=True)
            values = atoms.table.numbers(name)[self.examples]
            columns.append((values - values.mean()) / (values.std() or 1))
        blocks = [scipy_sparse().csr_array(np.column_stack(columns))]
        for name in categories:
            atoms.refuse_nulls(name, involved, transfer.verb)
            factor = atoms.table.take(self.examples).factor(name)
            blocks.append(one_hot(factor.codes, factor.size))
        self.matrix = side_by_side(blocks)
        self.incoming = weights.mass[:, 0]
        mass, wanted = self._sums(weights)
        self.solution = self._solve(mass[:, 0], wanted[:, 0], np.zeros(len(mass)), "")
        self.propensity = self.solution.factor / 2
        self._solve_hessian = solver(gram(self.matrix, mass[:, 0] * _TWICE_LOGISTIC.slope(self.solution.factor)))

    def _sums(self, weights: Weights) -> tuple[Floats, Floats]:
        mass = self.patterns.sum(weights.mass * self.transfer.involved[:, None])
        return mass, 2 * (self.matrix.T @ self.patterns.sum(weights.mass * self.transfer.taking[:, None]))

    def _solve(self, mass: Floats, wanted: Floats, start: Floats, where: str) -> Solution:
        # Where everyone or nobody in a category responds, the fit is at infinity, and is followed that far.
        scale = abs(self.matrix.T) @ np.abs(mass)
        solution = newton(self.matrix, mass, wanted, _TWICE_LOGISTIC, start, scale)
        if not solution.converged:
            raise SurveyError(
                f"adjust_nonresponse: the response model did not converge{where}. Use fewer or coarser predictors."
            )
        return solution

    def refit(self, weights: Weights) -> Floats:
        """Propensities (patterns × block)."""
        mass, wanted = self._sums(weights)
        factor, done = chord(self.matrix, mass, wanted, _TWICE_LOGISTIC, self.solution.score, self._solve_hessian)
        for b in np.flatnonzero(~done).tolist():
            factor[:, b] = self._solve(mass[:, b], wanted[:, b], np.zeros(len(mass)), weights.draws.name(b)).factor
        return factor / 2


class InversePropensity(Fitted):
    def __init__(self, model: ResponseModel) -> None:
        self.model, transfer = model, model.transfer
        self.keeps = transfer.taking | ~transfer.involved
        self.factor = self._factors(model.propensity[:, None], model.incoming[:, None], lambda _: "")[:, 0]

    def refit(self, weights: Weights) -> Floats:
        return self._factors(self.model.refit(weights), weights.mass, weights.draws.name)

    def _factors(self, propensity: Floats, mass: Floats, name: Callable[[int], str]) -> Floats:
        model, transfer = self.model, self.model.transfer
        each = model.patterns.spread(propensity)
        stranded = (each < _LEAST_PROPENSITY) & (mass != 0) & transfer.involved[:, None]
        for b in np.flatnonzero(stranded.any(axis=0))[:1]:
            patterns = np.unique(model.patterns.codes[stranded[:, b]])
            shown = [
                f"({transfer.atoms.table.describe_row(model.names, model.examples[p])})" for p in patterns[:5].tolist()
            ]
            raise SurveyError(
                f"adjust_nonresponse: the response propensity is zero{name(b)} for "
                f"{plural(transfer.atoms.rows[stranded[:, b]].sum(), 'row')}, whose weight nobody would take: "
                f"{listing(shown, len(patterns))}. Combine categories of the predictors, or use classes=."
            )
        return np.where(transfer.taking[:, None], 1 / np.maximum(each, _LEAST_PROPENSITY), ~transfer.involved[:, None])

    def link(self) -> Link:
        model, transfer = self.model, self.model.transfer
        propensity, matrix = model.patterns.spread(model.propensity), model.matrix[model.patterns.codes]
        curvature = model.incoming * transfer.involved * propensity * (1 - propensity)
        effect = scale_rows(matrix, (propensity - 1) * transfer.taking)
        score = scale_rows(matrix, model.incoming * transfer.involved * (transfer.taking - propensity))
        return Link(effect, score, solver(gram(model.matrix, model.patterns.sum(curvature))))

    def cells(self) -> Grouping:
        transfer = self.model.transfer
        return cross(
            [self.model.patterns, Grouping(transfer.taking + transfer.involved.astype(int), 3)], len(self.factor)
        )

    def account(self) -> Account:
        return Account(self.model.solution.steps)


class PropensityClasses(ClassAdjusted):
    """Classes with equal numbers of rows, as far as ties allow. The derivative holds them fixed; each
    replicate refits the model and forms its own."""

    def __init__(
        self,
        model: ResponseModel,
        count: int,
        layout: Layout,
        groups: Grouping,
        collapse: Collapse | None,
        weights: Weights,
    ) -> None:
        self.model, self.count, self.groups = model, count, groups
        places = np.column_stack([np.repeat(layout.places, count, axis=0), np.tile(np.arange(count), layout.size)])
        crossed = Layout((*layout.columns, CLASS_COLUMN), [*layout.labels, range(1, count + 1)], places)
        classes = self._classify(model.propensity, weights.draws.present()[:, 0])
        super().__init__(model.transfer, crossed, classes, collapse, weights)

    def _classify(self, propensity: Floats, present: Floats) -> Grouping:
        patterns = self.model.patterns
        propensity = propensity.round(8)  # propensities that are equal in theory must not split by rounding
        order = np.argsort(propensity)
        running = np.cumsum(patterns.sum(present * self.model.transfer.involved)[order])
        last: Ints = (int(running[-1]) - 1) * np.arange(1, self.count) // self.count
        cuts = propensity[order[np.searchsorted(running, last, side="right")]]
        codes = self.groups.codes * self.count + np.searchsorted(cuts, propensity)[patterns.codes]
        return Grouping(codes, self.groups.size * self.count)

    def refit(self, weights: Weights) -> Floats:
        propensity, present = self.model.refit(weights), weights.draws.present()
        columns = []
        for b in range(present.shape[1]):
            roles = self._split(self._classify(propensity[:, b], present[:, b]))
            columns.append(self._factors(roles, weights.columns(np.array([b])), further=True))
        return np.hstack(columns)

    def account(self) -> Account:
        return replace(super().account(), iterations=self.model.solution.steps)
