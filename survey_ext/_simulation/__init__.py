"""Repeated sampling, to see how an estimate and its standard errors behave."""

from survey_ext._simulation.run import simulate

__all__ = ["simulate"]
