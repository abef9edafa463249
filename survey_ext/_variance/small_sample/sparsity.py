"""Whether a sample is sparse enough to need the correction."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from survey_ext._arrays.grouping import Grouping, cross
from survey_ext._arrays.types import Floats
from survey_ext._errors import SurveyError
from survey_ext._variance.small_sample.leverages import inclusion, leverages_of, response_rates
from survey_ext._weighting.calibration import Calibrated
from survey_ext._weighting.chain import Applied
from survey_ext._weighting.classes import ClassAdjusted
from survey_ext._weighting.sample import Sample
from survey_ext._weighting.step import ratio

_NOTABLE = 0.05  # of the variance
_EXACT_ROWS, _EXACT_EQUATIONS = 20_000, 1000


def sparsity_note(sample: Sample) -> str | None:
    """A sentence for `summary()`, if the plain delta method is expected to miss a twentieth of a variance."""
    if not sample.chain.links:
        return None
    noise = (sample.weights / np.abs(sample.weights).max()) ** 2
    removed = noise @ inclusion(sample.design)
    by_fpc = noise @ (inclusion(sample.design) * sample.chain.atoms.spread(1 - _response(sample)))
    due = noise.sum() - removed + by_fpc
    if due <= 1e-9 * noise.sum():
        return None
    by_fpc /= due
    if len(noise) <= _EXACT_ROWS and sum(link.score.shape[1] for link in sample.chain.links) <= _EXACT_EQUATIONS:
        try:
            leverages = leverages_of(sample)
        except SurveyError:  # a lonely unit: there is no variance to correct
            return None
        missed = 1 - float(ratio(noise @ leverages.seen_plain, noise @ leverages.due, 1.0))
    else:
        missed = 1 - (1 - by_fpc) * np.exp(-_leverage_of_levels(sample, noise))
    if missed < _NOTABLE:
        return None
    cause = (
        "The fpc also shrinks the variance from nonresponse"
        if by_fpc > missed / 2
        else f"There are few {'clusters' if sample.design.clustered else 'respondents'} for what the weighting fits"
    )
    return (
        f"{cause}, so variances by the plain delta method may be about {missed:.0%} too small. "
        'Use se(method="delta", small_sample=True).'
    )


def _response(sample: Sample) -> Floats:
    rates = [own for applied in sample.chain.applied if (own := response_rates(applied)) is not None]
    return np.prod([np.ones(sample.chain.atoms.size), *rates], axis=0)


def _margins(applied: Applied) -> Iterator[Grouping]:
    """The sets of levels that a step fits, as groupings of atoms."""
    fitted = applied.fitted
    if isinstance(fitted, Calibrated):
        yield from (levels.of_cell.take(fitted.controls.cells.codes) for levels in fitted.controls.levels)
    elif isinstance(fitted, ClassAdjusted):
        yield fitted.merged.take(fitted.classes.codes)


def _leverage_of_levels(sample: Sample, noise: Floats) -> float:
    """Roughly, from sums by atom: the mean leverage of a first-stage unit on each margin, beyond that on the mean."""
    atoms, units = sample.chain.atoms, sample.design.first.units
    weights, noise = np.sqrt(noise), atoms.sum(noise)
    mass = atoms.sum(weights)
    if units is not None:
        pairs = cross([units, atoms], len(weights))
        pair_units, pair_atoms, pair_mass = units.take(pairs.first), atoms.codes[pairs.first], pairs.sum(weights)

    def leverage(levels: Grouping) -> float:
        squares = levels.sum(noise)
        if units is not None:
            of_pair = levels.take(pair_atoms)
            shared = cross([pair_units, of_pair], len(pair_atoms))
            squares = of_pair.take(shared.first).sum(shared.sum(pair_mass) ** 2)
        return float(levels.sum(noise) @ ratio(squares, levels.sum(mass) ** 2) / noise.sum())

    overall = leverage(Grouping.single(atoms.size))
    return sum(leverage(levels) - overall for applied in sample.chain.applied for levels in _margins(applied))
