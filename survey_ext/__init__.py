"""Survey weighting and estimation on pandas and polars frames."""

from survey_ext._errors import SurveyError, SurveyWarning

__all__ = ["SurveyError", "SurveyWarning"]
