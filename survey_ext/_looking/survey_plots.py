"""The distribution of the weights, and balance before and after."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from survey_ext._errors import SurveyError, plural
from survey_ext._looking import canvas
from survey_ext._looking.balance import BENCHMARK, Comparison
from survey_ext._looking.digits import fixed, significant
from survey_ext._looking.weights import FinalWeights

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 40
_LOG_BEYOND = 50  # the ratio of the largest weight to the smallest
_MOST_LEVELS = 40


class WeightPlot:
    """Weights are shown relative to their mean, the scale on which limits are usually set."""

    height = 3.4

    def __init__(self, weights: FinalWeights) -> None:
        if not weights.mean > 0:
            raise SurveyError("plot: the eligible rows have no weight to draw. See summary().")
        self.weights = weights

    def draw(self, ax: Axes | None) -> Axes:
        from matplotlib import ticker

        weights, standing = self.weights, self.weights.standing
        relative = weights.values / weights.mean
        low, high = relative.min(), relative.max()
        ax = canvas.axes(ax, self.height)
        if logarithmic := bool(low > 0 and high > _LOG_BEYOND * low):
            edges = np.geomspace(low, high, _BINS + 1)
            ax.set_xscale("log")
            ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 2000 * low else (1,)))
            ax.xaxis.set_major_formatter("{x:,g}")
            ax.xaxis.set_minor_formatter(ticker.NullFormatter())
        elif high - low > 1e-6:
            edges = np.linspace(low, high, _BINS + 1)
        else:
            edges = np.linspace(0, 2, _BINS + 2)
        counts = np.histogram(relative, edges)[0]
        ax.bar(edges[:-1], counts, np.diff(edges), align="edge", edgecolor=ax.get_facecolor(), linewidth=0.4)
        # One extreme weight among thousands makes no bar that can be seen.
        ax.plot([low, high], [0, 0], "^", color=canvas.GREY, markersize=6, clip_on=False, zorder=3)
        ax.set_ylabel("Rows")
        ax.yaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
        ax.yaxis.set_major_formatter("{x:,.0f}")
        title = f"Final weights of {plural(len(relative), 'row')}: Kish's design effect {fixed(standing.kish_deff, 2)}"
        span = f"from {significant(low, 3)} to {significant(high, 3)}{', log scale' * logarithmic}"
        return canvas.finish(ax, title, f"Weight as a multiple of the mean ({span})")


class BalancePlot:
    """Of many levels, those furthest from their targets. Means are on other scales, and are left out."""

    def __init__(self, comparisons: Sequence[Comparison]) -> None:
        shares = [c for c in comparisons if not c.is_mean]
        if not shares:
            raise SurveyError(
                "plot: there are no shares to compare, as no step has categorical targets. Add one, or give "
                "benchmarks=. balance() has the means of numeric columns."
            )
        self.margin = np.repeat(np.arange(len(shares)), [len(c.levels) for c in shares])
        self.before = 100 * np.concatenate([c.unweighted - c.target for c in shares])
        self.after = 100 * np.concatenate([c.weighted - c.target for c in shares])
        self.is_benchmark = np.array([c.source == BENCHMARK for c in shares])[self.margin]
        gap = np.nan_to_num(np.maximum(np.abs(self.before), np.abs(self.after)))
        self.shown = np.sort(np.argsort(-gap, kind="stable")[:_MOST_LEVELS])
        self.labels = [_label(shares, self.margin[i], i - np.argmax(self.margin == self.margin[i])) for i in self.shown]
        self.height = canvas.height_for(len(self.shown))

    def draw(self, ax: Axes | None) -> Axes:
        before, after, benchmark = self.before[self.shown], self.after[self.shown], self.is_benchmark[self.shown]
        y = np.arange(len(self.shown))
        ax = canvas.axes(ax, self.height)
        ax.axvline(0, color=canvas.GREY, linewidth=1)
        for edge in np.flatnonzero(np.diff(self.margin[self.shown])):
            ax.axhline(edge + 0.5, color=canvas.GREY, alpha=0.35, linewidth=0.6)
        ax.hlines(y, before, after, color=canvas.GREY, alpha=0.6, linewidth=1)
        handles = ax.plot(before, y, "o", color=canvas.GREY, markerfacecolor=ax.get_facecolor(), markersize=7)
        names = ["unweighted"]
        for own, style, name in ((~benchmark, "C0o", "weighted"), (benchmark, "C1D", "weighted (benchmark)")):
            if own.any():
                handles += ax.plot(after[own], y[own], style, markersize=5)
                names.append("weighted" if own.all() else name)
        canvas.legend(ax, handles, names)
        canvas.label_rows(ax, self.labels)
        reach = 1.1 * max(np.nan_to_num(np.abs([before, after])).max(), 0.5)
        ax.set_xlim(-reach, reach)
        part = f": the {len(y)} largest gaps of {len(self.before):,}" if len(y) < len(self.before) else ""
        return canvas.finish(ax, f"Balance{part}", "Sample share minus target (percentage points)")


def _label(shares: Sequence[Comparison], margin: int, level: int) -> str:
    own = shares[margin]
    repeated = own.source != BENCHMARK and sum(c.variable == own.variable for c in shares) > 1
    name = f"{own.variable} (step {own.source.split()[0]})" if repeated else own.variable
    return ", ".join(filter(None, (own.within[level], f"{name}: {own.levels[level]}")))
