"""Runs the steps forward, for the sample or a block of replicates, and pulls a gradient back through them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from survey_ext import _limits
from survey_ext._arrays.grouping import Grouping, by_value, cross
from survey_ext._arrays.sparse import scale_rows, side_by_side
from survey_ext._arrays.types import Floats, Ints, Mask, Sparse
from survey_ext._cached import cached_property
from survey_ext._design.influence import Influence, Route
from survey_ext._design.totals import Gradient
from survey_ext._errors import SurveyError
from survey_ext._frames.table import Columns
from survey_ext._weighting.step import Atoms, Draws, Fitted, Link, Step, Weights, ratio


@dataclass(frozen=True, eq=False)
class Applied:
    """A step in its place in the chain."""

    step: Step
    atoms: Atoms
    before: Weights
    fitted: Fitted


class Chain:
    def __init__(self, steps: Sequence[Step], table: Columns, base: Floats, counts: Ints | None = None) -> None:
        """`counts` is for a table of sums: how many rows each stands for. `base` is then their summed weight."""
        self.base, self._of_sums = base, counts is not None
        self.atoms = _find_atoms(steps, table, base if counts is None else base / counts)
        rows = (self.atoms.counts if counts is None else self.atoms.sum(counts)).astype(float)
        self.mass = self.atoms.sum(base)
        atoms = Atoms(table.take(self.atoms.first), rows, self.mass / rows, self.mass > 0, np.zeros(len(rows), bool))
        weights = Weights(Draws(self.mass[:, None], lambda: rows[:, None], lambda: rows[:, None], lambda _: ""), None)
        self.applied: list[Applied] = []
        for step in steps:
            fitted = step.fit(atoms, weights)
            self.applied.append(Applied(step, atoms, weights, fitted))
            atoms, weights = atoms.after(fitted), weights.times(fitted.factor[:, None])
            if not atoms.alive.any():
                raise SurveyError(f"{step.verb}: no row has any weight after this step. Check its columns.")
            if not 1e-100 < np.abs(weights.mass).max() < 1e100:  # their squares must still be floats
                raise SurveyError(
                    f"{step.verb}: the weights overflow or vanish. Rescale the base weights or the targets."
                )
        self.final = atoms
        self.factor = np.ones(len(rows)) if weights.factor is None else weights.factor[:, 0]

    @cached_property
    def weights(self) -> Floats:
        if not self.applied:
            return self.base
        if (exact := self.applied[-1].fitted.unit_weights) is not None and not self._of_sums:
            return self.atoms.spread(exact)
        weights = self.atoms.spread(self.factor)
        weights *= self.base
        return weights

    @cached_property
    def in_scope(self) -> Mask | None:
        """The rows that estimates use: eligible, with weight. None if that is all of them."""
        used = self.final.alive & ~self.final.ineligible
        return None if used.all() else used[self.atoms.codes]

    def refit(self, draws: Draws) -> Floats | None:
        """The product of the steps' factors (atoms × block) in a block of replicates."""
        weights = Weights(draws, None)
        for applied in self.applied:
            weights = weights.times(applied.fitted.refit(weights))
        return weights.factor

    @cached_property
    def links(self) -> list[Link]:
        """The derivatives of the steps, last step first."""
        return [link for applied in reversed(self.applied) if (link := applied.fitted.link()) is not None]

    @cached_property
    def _shares(self) -> Floats:
        """Each row's share of its atom's mass."""
        return self.base * self.atoms.spread(ratio(1.0, self.mass))

    def pull_back(self, gradient: Gradient) -> Influence:
        """From ∂θ/∂w to u = ∂θ/∂m, in one backward pass."""
        if not self.links:
            return Influence(gradient, self.weights)
        _limits.check_limit(
            "The number of weighting cells times the number of estimates",
            sum(link.score.shape[1] for link in self.links) * gradient.width,
            _limits.PARAMETERS_BY_ESTIMATES,
            "Estimate fewer variables or groups in one call.",
        )
        small = self.atoms.size * gradient.width <= 2 * len(self.base) + 50_000
        effects = self._pull_dense(gradient) if small else self._pull_factored(gradient)
        scores = side_by_side([link.score for link in self.links])
        routes = [Route(self.atoms, self._shares, scores, np.vstack(effects))]
        if counted := [i for i, link in enumerate(self.links) if link.counted is not None]:
            scores = side_by_side([self.links[i].counted for i in counted])
            routes.append(Route(self.atoms, np.ones(len(self.base)), scores, np.vstack([effects[i] for i in counted])))
        return Influence(gradient, self.weights, routes)

    def _pull_dense(self, gradient: Gradient) -> list[Floats]:
        slope = gradient.sums(self.atoms, self.weights)  # ∂θ/∂log(weight of each atom)
        effects = []
        for link in self.links:
            effects.append(link.pull(link.effect.T @ slope))
            if link is not self.links[-1]:
                slope = (slope if link.carry is None else slope * link.carry[:, None]) + link.score @ effects[-1]
        return effects

    def _pull_factored(self, gradient: Gradient) -> list[Floats]:
        """The same pass, with the slope kept as the sparse gradient plus the later steps' low-rank parts."""
        weights = self.weights
        later: list[Sparse] = []
        effects: list[Floats] = []
        for link in self.links:
            slope = gradient.cross(link.effect, self.atoms, weights)
            for score, effect in zip(later, effects, strict=True):
                slope = slope + (link.effect.T @ score) @ effect
            effects.append(link.pull(slope))
            if link.carry is not None:
                weights = weights * self.atoms.spread(link.carry)
                later = [scale_rows(score, link.carry) for score in later]
            later.append(link.score)
        return effects


def _find_atoms(steps: Sequence[Step], table: Columns, base: Floats) -> Grouping:
    parts = table.encodings(list(dict.fromkeys(name for step in steps for name in step.columns)))
    if any(step.needs_unit_weights for step in steps):
        parts.append(by_value(base))
    elif base.min() == 0:
        parts.append(Grouping((base == 0).view(np.uint8), 2))
    if any(part.size > len(base) // 2 + 128 for part in parts):  # nothing to gain from grouping
        return Grouping.each(len(base))
    return cross(parts, len(base))
