"""A model's mean against a quantile, whose sources know nothing of each other."""

import numpy as np
import pytest

import survey_ext
from survey_ext import SurveyError


def test_a_median_and_a_model_mean_are_independent_only_between_surveys():
    first, second = (survey_ext.simulated_poll(400, seed=seed) for seed in (1, 2))
    survey, other = (poll.sample.drop_nulls().survey for poll in (first, second))
    modelled, median = survey.mrp("income ~ sex", first.census).mean(), other.median("income")
    for difference in (modelled - median, median - modelled):
        assert difference.se() == pytest.approx(np.hypot(modelled.se(), median.se()))
    for a, b in ((modelled, survey.median("income")), (survey.median("income"), modelled)):
        with pytest.raises(SurveyError, match="share respondents"):
            a - b
