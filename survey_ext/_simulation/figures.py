"""The figures of a simulation, each with its Monte Carlo error."""

from __future__ import annotations

import numpy as np

from survey_ext._arrays.types import Floats

Figures = dict[str, float]
_OF_ESTIMATE = ("bias", "sd", "rmse")
_OF_METHOD = ("mean_se", "relative_bias", "relative_stability", "coverage", "half_width")


def _figure(name: str, value: float, influence: Floats) -> Figures:
    """A figure is a smooth function of means over samples, so its error is that of the mean of its influence."""
    error = influence.std(ddof=1) / np.sqrt(len(influence)) if len(influence) > 1 else np.nan
    return {name: float(value), f"{name}_mc": float(error)}


def _mean(name: str, values: Floats) -> Figures:
    return _figure(name, values.mean(), values)


def _root(name: str, square: float | np.floating, influence: Floats) -> Figures:
    root = np.sqrt(square)
    return _figure(name, root, influence / (2 * root) if root != 0 else 0 * influence)


def _unknown(*names: str) -> Figures:
    return {name + suffix: np.nan for name in names for suffix in ("", "_mc")}


def of_estimate(errors: Floats) -> Figures:
    """From each sample's estimate less its truth."""
    if not len(errors):
        return _unknown(*_OF_ESTIMATE)
    scatter = (errors - errors.mean()) ** 2 * (len(errors) / (len(errors) - 1) if len(errors) > 1 else np.nan)
    return _mean("bias", errors) | _root("sd", scatter.mean(), scatter) | _root("rmse", np.mean(errors**2), errors**2)


def of_method(errors: Floats, se: Floats, covered: Floats, half_widths: Floats) -> Figures:
    """Relative bias and stability are against the mean squared error (Adeshiyan and Thompson, section 3.2)."""
    figures = _unknown(*_OF_METHOD)
    if not len(errors):
        return figures
    if (mse := np.mean(errors**2)) > 0:
        variance, square = se**2 / mse, errors**2 / mse
        figures |= _figure("relative_bias", variance.mean() - 1, variance - variance.mean() * square)
        miss = (variance - 1) ** 2
        slope = 2 * (variance.mean() - np.mean(variance**2))  # of the mean miss, in the mean squared error
        figures |= _root("relative_stability", miss.mean(), miss + slope * square)
    return figures | _mean("mean_se", se) | _mean("coverage", covered) | _mean("half_width", half_widths)
