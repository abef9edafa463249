"""Survey weighting and estimation on pandas and polars frames. Importing this adds `.survey` to both."""

from survey_ext import _survey
from survey_ext._errors import SurveyError, SurveyWarning
from survey_ext._results.estimate import Estimate
from survey_ext._survey import Survey, survey
from survey_ext._targets_file import read_targets

__version__ = "0.1.0"
__all__ = ["Estimate", "Survey", "SurveyError", "SurveyWarning", "read_targets", "survey"]

_survey.register()
