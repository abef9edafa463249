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
            if runs[-1] and size * levels > max(cells // 12, 64):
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
        scales = [np.ones((table.size, block)) for table, _ in self.bundles]
        passes: list[Floats] = []
        current, scratch = mass.copy(), np.empty_like(mass, order="C")
        pending = None
        for cycle in range(1, cycles + 1):  # noqa: B007
            miss = np.zeros(block)
            for (table, margins), scale in zip(self.bundles, scales, strict=True):
                if pending is not None:
                    current *= np.take(*pending, axis=0, mode="clip", out=scratch)
                sums, change = table.sum(current), np.ones((table.size, block))
                for margin, of_row in margins:
                    achieved = of_row.sum(sums * change)
                    factor = np.ones_like(achieved)
                    np.divide(
                        margin.wanted(totals, achieved[:-1]), achieved[:-1], out=factor[:-1], where=achieved[:-1] != 0
                    )
                    miss = np.maximum(miss, np.abs(factor - 1).max(axis=0))
                    change *= of_row.spread(factor)
                    if record:
                        passes.append(factor[:, 0])
                scale *= change
                pending = change, table.codes
            if not (miss > tolerance).any():
                break
        factor = self.bundles[0][0].spread(scales[0])
        for (table, _), scale in zip(self.bundles[1:], scales[1:], strict=True):
            factor *= np.take(scale, table.codes, axis=0, mode="clip", out=scratch)
        return Swept(factor, miss, cycle, passes)
