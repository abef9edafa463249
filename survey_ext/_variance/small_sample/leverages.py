"""The corrected variance formula of a weighted sample, which all its estimates share."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from weakref import WeakKeyDictionary

import numpy as np

from survey_ext._arrays.grouping import Grouping
from survey_ext._arrays.types import Floats
from survey_ext._design.design import Design
from survey_ext._design.stage import squares
from survey_ext._design.totals import Gradient
from survey_ext._variance.small_sample.echoes import Echoes
from survey_ext._variance.small_sample.matrices import BLOCK, Matrix, scaled, summed
from survey_ext._variance.small_sample.squares import Squares
from survey_ext._weighting.chain import Applied, Chain
from survey_ext._weighting.classes import ClassAdjusted
from survey_ext._weighting.propensity import InversePropensity
from survey_ext._weighting.sample import Sample
from survey_ext._weighting.step import ratio

Part = tuple[str, int]  # ("stage", 0), or ("response", 1) for the second step that passes weight on


class Leverages:
    """The design's stages and the response steps as sums of squares, each unit scaled for its leverage.

    Per row, as shares of its noise variance w²σ²: `due` is what an unbiased variance holds, `seen_plain` what the
    plain delta method is expected to hold, and `seen` what these sums are.
    """

    def __init__(self, design: Design, chain: Chain, echoes: Echoes) -> None:
        self.chain = chain
        self.noise = (chain.weights / np.abs(chain.weights).max()) ** 2
        scores = echoes.row_scores()
        plain = _stages(design, echoes.joined(scores)) | _responses(design, chain, echoes, scores)
        seen = dict(zip(plain, _seen([*plain.values()], echoes, design.rows), strict=True))
        self.parts = {name: part.leveraged(seen[name], self.noise) for name, part in plain.items()}
        nothing = np.zeros(design.rows)
        self.due = sum((part.due for part in plain.values()), nothing)
        self.seen_plain = sum((own for (kind, _), own in seen.items() if kind == "stage"), nothing)
        self.seen = sum(_seen([*self.parts.values()], echoes, design.rows), nothing)

    def effects(self, gradient: Gradient) -> Floats:
        routes = self.chain.pull_back(gradient).routes
        return routes[0].effects if routes else np.zeros((0, gradient.size))


_KNOWN: WeakKeyDictionary[Sample, Leverages] = WeakKeyDictionary()


def leverages_of(sample: Sample) -> Leverages:
    if sample not in _KNOWN:
        _KNOWN[sample] = Leverages(sample.design, sample.chain, Echoes(sample.chain))
    return _KNOWN[sample]


def sum_of_squares(gradients: Iterable[tuple[Leverages, Gradient]], full: bool) -> Floats:
    """The covariance of the estimates of several weightings of the same rows, or its diagonal."""
    pulled = [(own, gradient, own.effects(gradient)) for own, gradient in gradients]
    starts = np.cumsum([0, *(gradient.size for _, gradient, _ in pulled)])
    total = np.zeros((starts[-1], starts[-1]) if full else starts[-1])
    height = max(1, BLOCK // 8 // int(starts[-1]), 256 * full)
    for name, part in {name: part for own, _, _ in pulled for name, part in own.parts.items()}.items():
        having = [(p, *entry) for p, entry in enumerate(pulled) if name in entry[0].parts]
        makers = [own.parts[name].deviations(g, own.chain.weights, effects) for _, own, g, effects in having]
        places = np.concatenate([np.arange(starts[p], starts[p + 1]) for p, *_ in having])
        runs = (slice(start, start + height) for start in range(0, len(part.coefficient), height))
        own_total = sum(squares(np.hstack([make(run) for make in makers]), full) for run in runs)
        total[np.ix_(places, places) if full else places] += own_total
    return total


def _seen(parts: Sequence[Squares], echoes: Echoes, rows: int) -> list[Floats]:
    results: list[Floats] = [np.zeros(rows) for _ in parts]
    functions = [part.seeing() for part in parts]
    for block in echoes.blocks(max(part.height for part in parts)) if parts else ():
        for result, seen in zip(results, functions, strict=True):
            result[block[0]] = seen(*block)
    return results


def _stages(design: Design, scores: Matrix) -> dict[Part, Squares]:
    return {
        ("stage", depth): Squares(
            stage.units,
            stage.strata,
            stage.centring,
            stage.strata.spread(stage.coefficient),
            summed(scores, stage.units),
            np.ones(stage.size),
        )
        for depth, stage in enumerate(design.stages)
        if stage.coefficient.any()
    }


def response_rates(applied: Applied) -> Floats | None:
    """Per atom, the chance that it kept its weight in a step that passes weight on; 1 for those that did not."""
    if not isinstance(applied.fitted, ClassAdjusted | InversePropensity):
        return None
    return 1 / np.maximum(applied.fitted.factor, 1)


def inclusion(design: Design) -> Floats:
    """Per row, the product of the stages' sampling fractions: the share of its variance that the fpc removes."""
    last = design.stages[-1]
    return last.row_strata.spread(last.reach * last.fraction)


def _responses(design: Design, chain: Chain, echoes: Echoes, scores: list[Matrix]) -> dict[Part, Squares]:
    """The variance from response that the fpc took away: Σ f p' (1 - p) ρ², over the rows that responded.

    p' is the chance to pass the earlier such steps, and ρ the change in a row's u if it responds. Responding adds
    the row's own term and those of later steps, and turns its score in this step from -p x to (1 - p) x.
    """
    parts: dict[Part, Squares] = {}
    reached, rows = inclusion(design), design.rows
    if not reached.any():
        return parts
    for place, applied in enumerate(chain.applied):
        if (rates := response_rates(applied)) is None:
            continue
        refusal = chain.atoms.spread(np.where(rates < 1 - 1e-9, 1 - rates, 0))
        own = sum(later.fitted.link() is not None for later in chain.applied[place + 1 :])
        scales = [np.ones(rows)] * own + [ratio(1.0, refusal)] + [np.zeros(rows)] * (len(scores) - own - 1)
        change = echoes.joined([scaled(block, scale) for block, scale in zip(scores, scales, strict=True)])
        parts["response", len(parts)] = Squares(
            None, Grouping.single(rows), np.zeros(1), reached * refusal, change, np.ones(rows)
        )
        reached = reached * (1 - refusal)
    return parts
