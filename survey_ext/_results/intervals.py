"""Confidence intervals from an estimate, its standard error and degrees of freedom."""

from __future__ import annotations

import numpy as np

from survey_ext._arrays.types import Floats
from survey_ext._errors import SurveyError
from survey_ext._frames.checks import number


def check_level(level: float) -> float:
    if not 0 < number(level, "ci", "level") < 1:
        raise SurveyError(f"ci: level must lie between 0 and 1, as 0.95, not {level!r}.")
    return float(level)


def t_quantile(df: Floats, level: float) -> Floats:
    """NaN without degrees of freedom."""
    from scipy.special import stdtrit

    distinct, which = np.unique(df, return_inverse=True)
    return np.where(distinct > 0, stdtrit(np.where(distinct > 0, distinct, 1), (1 + level) / 2), np.nan)[which]


def wald(value: Floats, se: Floats, df: Floats, level: float) -> tuple[Floats, Floats]:
    half = t_quantile(df, level) * se
    return value - half, value + half


def logit(value: Floats, se: Floats, df: Floats, level: float) -> tuple[Floats, Floats]:
    """Symmetric in the log odds. At 0 and 1, where those do not exist, it is the Wald interval."""
    from scipy.special import expit

    inner = (value > 0) & (value < 1)
    share = np.where(inner, value, 0.5)
    low, high = wald(np.log(share / (1 - share)), se / (share * (1 - share)), df, level)
    plain = wald(value, se, df, level)
    return np.where(inner, expit(low), plain[0]), np.where(inner, expit(high), plain[1])
