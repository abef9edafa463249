"""The delta variance from grouped sums.

Row i's influence on estimate k is `weight_i × (mix z_i)_k + base_i × a[cell_i, k] + b[cell_i, k]`, where the
backward pass gives the tables a and b in factored form. Its sums and sums of squares are expanded into sums
that the engine can make in a few passes, whatever the number of estimates.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import narwhals as nw
import numpy as np
import polars as pl

from survey_ext import _limits
from survey_ext._arrays.grouping import Grouping
from survey_ext._arrays.sparse import dense, one_hot, scale_rows, scipy_sparse, side_by_side
from survey_ext._arrays.types import Floats, Ints, Sparse
from survey_ext._cached import cached_property
from survey_ext._design.influence import CANCELLATION
from survey_ext._design.stage import squares
from survey_ext._pushdown.engine import attach, grouped
from survey_ext._pushdown.fit import BASE, CELL, PLACE, WEIGHT, PushedSample
from survey_ext._pushdown.statistics import Part
from survey_ext._weighting.step import ratio

_COEFFICIENT = "_survey_c"
_COLUMNS_A_PASS = 24


@dataclass(frozen=True, eq=False)
class _CellGradient:
    """A gradient as the chain sees it, where a row is a cell: the base-weighted mean over the cell."""

    means: Sparse  # cells × the parts' totals
    mix: Sparse

    @property
    def width(self) -> int:
        return self.mix.shape[1]

    def cross(self, matrix: Sparse, atoms: Grouping, weights: Floats) -> Floats:
        return dense(scale_rows(matrix[atoms.codes], weights).T @ self.means) @ self.mix.T

    def sums(self, by: Grouping, weights: Floats) -> Floats:
        return dense(one_hot(by.codes, by.size, weights).T @ self.means) @ self.mix.T


@dataclass(frozen=True, eq=False)
class _Route:
    """Row i has `multiplier_i × (scores @ effects)[cell_i]`."""

    multiplier: nw.Expr
    scores: Sparse
    effects: Floats


class PushedVariance:
    def __init__(
        self,
        sample: PushedSample,
        frame: Any,
        parts: Sequence[Part],
        mix: Sparse,
        by_place: Sparse,
        through_steps: bool,
    ) -> None:
        """`frame` is prepared, with places, and has the parts' residuals; `by_place` has their weighted sums."""
        self.sample, self.parts, self.mix, self.by_place = sample, parts, mix, by_place
        self.stage = sample.design.first
        self.clustered = self.stage.units is not None
        self.through_steps = through_steps and bool(sample.chain.links)
        self.frame = frame
        if not self.clustered:
            coefficients = self.stage.row_strata.spread(self.stage.coefficient)
            self.frame = self._numbered(frame, PLACE, {_COEFFICIENT: coefficients})

    @staticmethod
    def _numbered(frame: Any, key: str, columns: Mapping[str, Floats]) -> Any:
        """Attaches columns that have a value for each number in `key`."""
        small = pl.DataFrame(dict(columns))
        if small.height == 1:
            return attach(frame, small, [])
        return attach(frame, small.with_columns(pl.Series(key, np.arange(small.height))), [key])

    @cached_property
    def _by_cell(self) -> list[Sparse]:
        scales = [nw.col(BASE)]
        if not self.clustered:
            scales += [nw.col(_COEFFICIENT) * nw.col(WEIGHT) * nw.col(BASE), nw.col(_COEFFICIENT) * nw.col(WEIGHT)]
        return term_sums(self.sample, self.frame, self.parts, CELL, self.sample.cells.height, scales)

    @cached_property
    def routes(self) -> list[_Route]:
        if not self.through_steps:
            return []
        chain = self.sample.chain
        gradient: Any = _CellGradient(scale_rows(self._by_cell[0], ratio(1.0, chain.base)), self.mix)
        by_mass, *by_count = chain.pull_back(gradient).routes
        scores = scale_rows(by_mass.scores[chain.atoms.codes], ratio(by_mass.scale, chain.base))
        counted = [_Route(nw.lit(1.0), route.scores[chain.atoms.codes], route.effects) for route in by_count]
        return [_Route(nw.col(BASE), scores, by_mass.effects), *counted]

    @cached_property
    def totals(self) -> Floats:
        """The influence summed by place: (places × estimates)."""
        places = self.sample.places.height
        if places * self.mix.shape[0] > _limits.PUSHED_SUMS:
            raise self.sample.table.refusal(
                f"A table of {places:,} clusters by {self.mix.shape[0]:,} estimates is too large"
            )
        totals = dense(self.by_place @ self.mix.T)
        for route in self.routes:
            equations, estimates = route.effects.shape
            for columns in _batches(np.arange(min(equations, estimates))):
                if equations < estimates:
                    totals += self._route_sums(route, route.scores[:, columns].toarray()) @ route.effects[columns]
                else:
                    totals[:, columns] += self._route_sums(route, route.scores @ route.effects[:, columns])
        return totals

    def _route_sums(self, route: _Route, values: Floats) -> Floats:
        """Σ multiplier × values[cell], by place."""
        columns = {f"_survey_a{j}": own for j, own in enumerate(values.T)}
        sums = {name: route.multiplier * nw.col(name) for name in columns}
        table = grouped(self.sample.table, self._numbered(self.frame, CELL, columns), [PLACE], sums, "cluster")
        return table.select(list(sums)).to_numpy()

    def variance(self, full: bool) -> Floats:
        if not self.clustered:
            return self._of_rows(full)
        parts = [squares(s.deviations(s.units.sum(self.totals)), full) for s in self.sample.design.stages if s.units]
        return np.sum(parts, axis=0)

    def _of_rows(self, full: bool) -> Floats:
        """Σ c u² over the rows, less Σ c (Σ u)² / n over the strata."""

        def product(left: Floats, right: Floats) -> Floats:
            return left.T @ right if full else np.einsum("pk,pk->k", left, right)

        def diagonal(values: Floats) -> Floats:
            return values.diagonal() if full else values

        inner = self._residual_products(full)
        result = dense(self.mix @ inner @ self.mix.T) if full else ((self.mix @ inner).multiply(self.mix)).sum(axis=1)
        magnitude = self.mix.power(2) @ inner.diagonal()
        if self.routes:
            c, base = nw.col(_COEFFICIENT), nw.col(BASE)
            sums = {"_survey_m0": c * base * base, "_survey_m1": c * base, "_survey_m2": c}
            moments = grouped(self.sample.table, self.frame, [CELL], sums, "cell").select(list(sums)).to_numpy().T
        for r, route in enumerate(self.routes):
            part = product(route.effects, dense(route.scores.T @ self._by_cell[1 + r]) @ self.mix.T)
            result = result + part + part.T
            for s, other in enumerate(self.routes):
                middle = route.scores.T @ scale_rows(other.scores, moments[r + s])
                result += product(route.effects, middle @ other.effects)
                magnitude += middle.diagonal() @ route.effects**2 if r == s else 0
        stage = self.stage
        strata = stage.row_strata.sum(self.totals)
        result -= squares(strata * np.sqrt(stage.coefficient * stage.centring)[:, None], full)
        doubtful = np.flatnonzero(diagonal(result) < CANCELLATION * magnitude)
        means = stage.row_strata.spread(strata * stage.centring[:, None])
        for own in _batches(doubtful, _COLUMNS_A_PASS // 4):
            if not full:
                result[own] = self._directly(np.column_stack([own, own]), means)
                continue
            for k in own:
                for others in _batches(np.arange(len(result)), _COLUMNS_A_PASS // 4):
                    result[k, others] = result[others, k] = self._directly(
                        np.column_stack([np.full(len(others), k), others]), means
                    )
        return result

    def _residual_products(self, full: bool) -> Sparse:
        """Σ c w² z z' over the rows, for the parts' totals; without `full`, only what the variances need."""
        starts = np.cumsum([0, *(part.size for part in self.parts)])
        scale = nw.col(_COEFFICIENT) * nw.col(WEIGHT) ** 2
        total = scipy_sparse().csr_array((starts[-1], starts[-1]))
        for p, q in combinations_with_replacement(range(len(self.parts)), 2):
            if p != q and not full:
                continue
            (first, mine, _), (second, theirs, _) = self.parts[p].names(p), self.parts[q].names(q)
            pairs = [
                (v, w) for v in range(len(mine)) for w in range(len(theirs)) if p != q or v == w or (full and v < w)
            ]
            sums = {f"_survey_p{v}_{w}": scale * nw.col(mine[v]) * nw.col(theirs[w]) for v, w in pairs}
            table = grouped(self.sample.table, self.frame, [first, second], sums, "group")
            for (v, w), name in zip(pairs, sums, strict=True):
                rows = starts[p] + v * self.parts[p].groups.size + table[first].to_numpy()
                columns = starts[q] + w * self.parts[q].groups.size + table[second].to_numpy()
                block = scipy_sparse().csr_array((table[name].to_numpy(), (rows, columns)), shape=total.shape)
                total = total + (block if (p, v) == (q, w) else block + block.T)
        return total

    def _directly(self, pairs: Ints, means: Floats) -> Floats:
        """Σ c (u_k - mean)(u_l - mean) for pairs (k, l), row by row: for where the expansion cancels."""
        estimates = np.unique(pairs)
        frame = self._numbered(self.frame, PLACE, {f"_survey_m{k}": means[:, k] for k in estimates})
        centred = {k: -1 * nw.col(f"_survey_m{k}") for k in estimates}
        for r, route in enumerate(self.routes):
            frame = self._numbered(
                frame, CELL, {f"_survey_a{r}_{k}": route.scores @ route.effects[:, k] for k in estimates}
            )
            centred = {k: u + route.multiplier * nw.col(f"_survey_a{r}_{k}") for k, u in centred.items()}
        start = 0
        for p, part in enumerate(self.parts):
            group, residuals, _ = part.names(p)
            slopes = (
                self.mix[estimates][:, start : start + part.size].toarray().reshape(len(estimates), len(residuals), -1)
            )
            start += part.size
            if used := np.argwhere(slopes.any(axis=2)).tolist():
                frame = self._numbered(frame, group, {f"_survey_s{p}_{i}_{v}": slopes[i, v] for i, v in used})
            for i, v in used:
                centred[estimates[i]] += nw.col(WEIGHT) * nw.col(f"_survey_s{p}_{i}_{v}") * nw.col(residuals[v])
        sums = {f"_survey_v{i}": nw.col(_COEFFICIENT) * centred[k] * centred[j] for i, (k, j) in enumerate(pairs)}
        return grouped(self.sample.table, frame, [], sums, "").select(list(sums)).to_numpy()[0]


def term_sums(
    sample: PushedSample, frame: Any, parts: Sequence[Part], key: str, size: int, scales: Sequence[nw.Expr | None]
) -> list[Sparse]:
    """For each scale, Σ scale × residual by the numbers in `key`, as (size × the parts' totals).

    A scale of None counts the rows that are used.
    """
    blocks: list[list[Sparse]] = [[] for _ in scales]
    for p, part in enumerate(parts):
        group, residuals, flags = part.names(p)
        # In batches of variables, so that the table of sums stays small where there are many cells and groups.
        width = max(1, _limits.PUSHED_SUMS // 2 // (len(scales) * min(size * part.groups.size, sample.rows)))
        for batch in _batches(np.arange(len(residuals)), width):
            sums = {
                f"_survey_t{s}_{v}": nw.col(flags[v]).cast(nw.Float64)
                if scale is None
                else scale * nw.col(residuals[v])
                for s, scale in enumerate(scales)
                for v in batch
            }
            table = grouped(sample.table, frame, [key, group], sums, "weighting cell or cluster, and group")
            where = table[key].to_numpy().astype(np.int32), table[group].to_numpy().astype(np.int32)
            for i, name in enumerate(sums):
                block = scipy_sparse().csr_array((table[name].to_numpy(), where), shape=(size, part.groups.size))
                blocks[i // len(batch)].append(block)
    return [side_by_side(own) for own in blocks]


def _batches(items: Ints, size: int = _COLUMNS_A_PASS) -> Iterator[Ints]:
    return (items[start : start + size] for start in range(0, len(items), size))
