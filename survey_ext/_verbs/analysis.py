"""The verbs for quantiles, tables and regression."""

from survey_ext._verbs.estimation import EstimationVerbs


class AnalysisVerbs(EstimationVerbs):
    pass
