"""Survey weighting and estimation on pandas and polars frames. Importing this adds `.survey` to both."""

from survey_ext import _survey
from survey_ext._datasets import simulated_poll
from survey_ext._errors import SurveyError, SurveyWarning
from survey_ext._looking.summary import Summary
from survey_ext._models.fit import ModelFit
from survey_ext._results.crosstab import Crosstab
from survey_ext._results.estimate import Estimate
from survey_ext._results.hypothesis import HypothesisTest
from survey_ext._results.regression import Regression
from survey_ext._simulation import simulate
from survey_ext._survey import Survey, survey
from survey_ext._targets_file import read_targets

__version__ = "0.1.0"
__all__ = [
    "Crosstab",
    "Estimate",
    "HypothesisTest",
    "ModelFit",
    "Regression",
    "Summary",
    "Survey",
    "SurveyError",
    "SurveyWarning",
    "read_targets",
    "simulate",
    "simulated_poll",
    "survey",
]

_survey.register()
