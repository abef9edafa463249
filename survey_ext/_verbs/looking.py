"""The verbs that show what the weighting did."""

from survey_ext._verbs.base import SurveyBase


class LookingVerbs(SurveyBase):
    pass
