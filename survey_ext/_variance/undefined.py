"""Estimates and standard errors that do not exist are NaN, with a warning, and never zero."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from survey_ext._arrays.types import Floats, Ints, Mask
from survey_ext._errors import warn
from survey_ext._variance.lu_gelman import scaled


def warn_undefined(verb: str, value: Floats, n: Ints, names: Callable[[Ints], str]) -> None:
    if len(undefined := np.flatnonzero(np.isnan(value))):
        cause = "no row with weight has a value there (an empty domain)"
        if n[undefined].any():
            cause = "its denominator is zero, or its domain empty"
        warn(f"{verb}: the estimate of {names(undefined)} is NaN, because {cause}.")


def without_false_zeros(
    variance: Floats, value: Floats, df: Floats | Ints, units: Ints, linear: Mask, names: Callable[[Ints], str]
) -> Floats:
    """A domain inside one unit shows no variation, which is no evidence that there is none."""
    own = variance.diagonal() if variance.ndim == 2 else variance
    blind = (df <= 0) & ((own <= (1e-13 * value) ** 2) | ((units <= 1) & ~linear))
    if len(news := np.flatnonzero(blind & ~np.isnan(value))):
        warn(
            f"There are no degrees of freedom for {names(news)}, so the standard error and interval are NaN. "
            "The domain needs at least two first-stage units in some stratum."
        )
    variance = scaled(variance, np.where(blind | np.isnan(value), np.nan, 1.0))
    return np.maximum(variance, 0) if variance.ndim == 1 else variance
