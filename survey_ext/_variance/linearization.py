"""The design's variance of a linearized estimate, with and without the weighting's own variation."""

from __future__ import annotations

from survey_ext._arrays.types import Floats
from survey_ext._design.influence import Influence
from survey_ext._frames.checks import flag
from survey_ext._variance.measured import Measured
from survey_ext._variance.small_sample import corrected_variance


def delta(measured: Measured, full: bool, *, small_sample: bool = False) -> Floats:
    """The variance of the total of u = ∂θ/∂m."""
    if flag(small_sample, "se", "small_sample"):
        return corrected_variance(measured, full)
    return measured.influence.variance(measured.design.stages, full)


def fixed_weights(measured: Measured, full: bool) -> Floats:
    """The final weights taken as constants, as a tool that sees only the weight column takes them."""
    parts = [Influence(piece.statistic.gradient(), piece.sample.weights) for piece in measured.pieces]
    return Influence.stack(parts).variance(measured.design.stages, full)
