"""The design's variance of the total of u_i = ∂θ/∂m_i, for many estimates at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from survey_ext._arrays.grouping import Grouping
from survey_ext._arrays.sparse import dense, one_hot, scale_rows, scipy_sparse
from survey_ext._arrays.types import Floats, Ints, Sparse
from survey_ext._design.stage import Stage, squares
from survey_ext._design.totals import Gradient, Term

_DENSE_ENTRIES = 1 << 22
# The expanded square keeps about 16 - 6 digits down to this share of its largest part.
CANCELLATION = 1e-6


@dataclass(frozen=True, eq=False)
class Route:
    """Influence by way of the weighting: row i has `scale[i] * (scores @ effects)[atom of i]`."""

    atoms: Grouping
    scale: Floats
    scores: Sparse  # atoms × the steps' equations
    effects: Floats  # the steps' equations × estimates

    def _summer(self, by: Grouping) -> Sparse:
        return one_hot(by.codes, by.size).T.tocsr() @ one_hot(self.atoms.codes, self.atoms.size, self.scale)

    def scores_by(self, by: Grouping) -> Sparse:
        return self._summer(by) @ self.scores

    def sums(self, by: Grouping | None, columns: Ints | slice = slice(None)) -> Floats:
        effects = self.effects[:, columns]
        if by is not None and effects.shape[1] > 3:
            if by.size * self.scores.shape[1] <= len(self.scale):
                return Term([self.scale], by).cross(self.scores, self.atoms, np.ones(len(self.scale))).T @ effects
            return self.scores_by(by) @ effects
        rows = self.atoms.spread(self.scores @ effects)
        rows *= self.scale[:, None]
        return rows if by is None else by.sum(rows)


@dataclass(frozen=True, eq=False)
class Influence:
    """u_ik = weights_i × gradient_ik + the routes: sparse plus low-rank, so never rows × estimates."""

    gradient: Gradient
    weights: Floats
    routes: Sequence[Route] = ()

    @staticmethod
    def stack(parts: Sequence[Influence]) -> Influence:
        """The estimates of several chains over the same rows, side by side."""
        if len(parts) == 1:
            return parts[0]
        gradients, routes, start = [], [], 0
        size = sum(part.gradient.size for part in parts)
        for part in parts:
            terms = [Term([x * part.weights for x in t.variables], t.groups) for t in part.gradient.terms]
            gradients.append(Gradient(terms, part.gradient.mix))
            padding = ((0, 0), (start, size - start - part.gradient.size))
            routes += [replace(route, effects=np.pad(route.effects, padding)) for route in part.routes]
            start += part.gradient.size
        return Influence(Gradient.stack(gradients), np.ones(len(parts[0].weights)), routes)

    def sums(self, by: Grouping | None) -> Floats:
        """Dense totals of u by group, or u itself."""
        totals = self.gradient.sums(by or Grouping.each(len(self.weights)), self.weights)
        for route in self.routes:
            totals += route.sums(by)
        return totals

    def variance(self, stages: Sequence[Stage], full: bool) -> Floats:
        """The covariance matrix of the estimates, or its diagonal."""
        size = self.gradient.size
        total = np.zeros((size, size) if full else size)
        for stage in stages:
            if not stage.coefficient.any():
                continue
            if self._is_small(stage.size):
                total += squares(stage.deviations(self.sums(stage.units)), full)
            else:
                total += self._expanded_variance(stage, full)
        return total

    def _is_small(self, groups: int) -> bool:
        return groups * self.gradient.width <= max(1 << 18, 2 * len(self.weights))

    def _expanded_variance(self, stage: Stage, full: bool) -> Floats:
        """Σ c·total² over units less the same over strata; computed directly where that cancels."""
        over_units, magnitude = self._square(stage.units, stage.strata.spread(stage.coefficient), full)
        variance = over_units - self._square(stage.row_strata, stage.coefficient * stage.centring, full)[0]
        doubtful = np.flatnonzero((variance.diagonal() if full else variance) < CANCELLATION * magnitude)
        if len(doubtful):
            direct = self._direct(stage.units).tocsc()
            width = max(1, _DENSE_ENTRIES // stage.size)

            def deviations(columns: Ints) -> Floats:
                totals = direct[:, columns].toarray()
                return stage.deviations(sum((route.sums(stage.units, columns) for route in self.routes), totals))

            everything = np.arange(self.gradient.size)
            for columns in np.split(doubtful, range(width, len(doubtful), width)):
                own = deviations(columns)
                if not full:
                    variance[columns] = squares(own, full=False)
                    continue
                others = np.split(everything, range(width, len(everything), width))
                variance[columns] = np.hstack([own.T @ deviations(other) for other in others])
                variance[:, columns] = variance[columns].T
        return variance

    def _direct(self, by: Grouping | None) -> Sparse:
        rows = self.gradient.sparse(self.weights)
        return rows if by is None else one_hot(by.codes, by.size).T.tocsr() @ rows

    def _square(self, by: Grouping | None, c: Floats, full: bool) -> tuple[Floats, Floats]:
        """U' diag(c) U for the totals U of u by group, and the size of its largest part."""
        if by is not None and self._is_small(by.size):
            result = squares(self.sums(by) * np.sqrt(c)[:, None], full)
            return result, result.diagonal() if full else result

        def product(left: Floats, right: Floats) -> Floats:
            return left.T @ right if full else np.einsum("pk,pk->k", left, right)

        # Mixed after squaring: a row is in one level's count, but in the gradient of every level's share.
        mix = self.gradient.mix
        if by is None and not full and mix is None:
            result = self.gradient.squares(c * self.weights**2)
        else:
            direct = replace(self, gradient=Gradient(self.gradient.terms))._direct(by)
            if mix is not None:
                half = mix @ (unmixed := direct.T @ scale_rows(direct, c))
                result = dense(half @ mix.T) if full else half.multiply(mix).sum(axis=1)
            else:
                result = dense(direct.T @ scale_rows(direct, c)) if full else direct.power(2).T @ c
        magnitude = result.diagonal().copy() if full else result.copy()
        if mix is not None:
            magnitude = np.maximum(magnitude, mix.power(2) @ unmixed.diagonal())
        scores = [route.scores if by is None else route.scores_by(by) for route in self.routes]
        for route, own in zip(self.routes, scores, strict=True):
            if by is None:
                mixed = self.gradient.cross(own, route.atoms, c * route.scale * self.weights)
            else:
                mixed = dense(scale_rows(own, c).T @ direct)
                mixed = mixed if mix is None else (mix @ mixed.T).T
            part = product(route.effects, mixed)
            result += part + part.T
            for other, theirs in zip(self.routes, scores, strict=True):
                middle = _row_products(route, other, c) if by is None else scipy_sparse().diags_array(c)
                inner = own.T.tocsr() @ (middle @ theirs)
                result += product(route.effects, inner @ other.effects)
                if other is route:
                    magnitude += inner.diagonal() @ route.effects**2
        return result, magnitude


def _row_products(first: Route, second: Route, c: Floats) -> Sparse:
    """Σ c × scale × scale over the rows, by pair of atoms."""
    products = c * first.scale * second.scale
    if first.atoms is second.atoms:
        return scipy_sparse().diags_array(first.atoms.sum(products), format="csr")
    shape = (first.atoms.size, second.atoms.size)
    return scipy_sparse().csr_array((products, (first.atoms.codes, second.atoms.codes)), shape=shape)
