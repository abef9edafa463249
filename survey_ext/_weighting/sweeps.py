"""Iterative proportional fitting on cells (Deming and Stephan 1940), for a block of replicates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from survey_ext._arrays.grouping import Grouping, cross
from survey_ext._arrays.types import Floats
from survey_ext._weighting.controls import Levels


@dataclass(frozen=True, eq=False)
class Swept:
    factor: Floats  # cells × block
    miss: Floats  # per column, the largest relative adjustment of the last cycle
    cycles: int
    passes: list[Floats]  # if recorded: each pass's factor by level


class Sweeper:
    """Consecutive margins are bundled and fitted on their small joint table, which gives the very same
    passes while the full table of cells is read once a bundle rather than once a margin."""

    def __init__(self, margins: Sequence[Levels]) -> None:
        self.margins = margins
        cells = len(margins[0].of_cell.codes)
        runs: list[list[Levels]] = [[]]
        size = 1
        for margin in margins:
            levels = max(margin.of_cell.size - 1, 1)
            if runs[-1] and size * levels > max(cells // 5, 64):
                runs.append([])
                size = 1
            runs[-1].append(margin)
            size *= levels
        self.bundles: list[tuple[Grouping, list[tuple[Levels, Grouping]]]] = []
        for run in runs:
            table = cross([margin.of_cell for margin in run], cells)
            self.bundles.append((table, [(margin, margin.of_cell.take(table.first)) for margin in run]))

    def run(self, mass: Floats, totals: Floats, cycles: int, tolerance: float, record: bool = False) -> Swept:
        """At most `cycles` cycles, ending early once every column moves by less than `tolerance`."""
        block = mass.shape[1]
        shape = (-1,) if block == 1 else (-1, block)  # vectors are quicker than one-column matrices
        goals = {margin: _Goal(margin, totals, shape) for margin in self.margins}
        current = mass.reshape(shape).copy()
        scratch = np.empty_like(current)
        scales: list[Floats] = []
        passes: list[Floats] = []
        pending = None
        for cycle in range(1, cycles + 1):
            factors = []
            for index, (table, margins) in enumerate(self.bundles):
                if pending is not None:
                    current *= pending[0].take(pending[1], axis=0, mode="clip", out=scratch)
                sums, change = table.sum(current), None
                for margin, of_row in margins:
                    factors.append(goals[margin].factor(of_row.sum(sums if change is None else sums * change)))
                    step = of_row.spread(factors[-1])
                    change = step if change is None else np.multiply(change, step, out=step)
                assert change is not None
                scales[index : index + 1] = [change if cycle == 1 else scales[index] * change]
                pending = change, table.codes
            passes += factors * record
            miss = np.abs(np.concatenate(factors) - 1).max(axis=0).reshape(-1)
            if not (miss > tolerance).any():
                break
        factor = self.bundles[0][0].spread(scales[0])
        for (table, _), scale in zip(self.bundles[1:], scales[1:], strict=True):
            factor *= scale.take(table.codes, axis=0, mode="clip", out=scratch)
        return Swept(factor.reshape(-1, block), miss, cycle, passes)


class _Goal:
    """What one margin's levels must sum to. The skipped level, and any without a target, are left alone."""

    def __init__(self, margin: Levels, totals: Floats, shape: tuple[int, ...]) -> None:
        self.margin, self.totals, self.shape = margin, totals, shape
        self.floats = bool(margin.floating.any())
        self._aim(None)

    def _aim(self, sums: Floats | None) -> None:
        wanted = np.zeros((self.margin.of_cell.size, self.totals.shape[1]))
        wanted[:-1] = self.margin.wanted(self.totals, sums)
        self.alone = (wanted == 0).reshape(self.shape)
        self.wanted = wanted.reshape(self.shape) + self.alone

    def factor(self, achieved: Floats) -> Floats:
        if self.floats:
            self._aim(achieved[:-1].reshape(-1, self.totals.shape[1]))
        achieved[self.alone] = 1
        return self.wanted / achieved
