"""The CPU time of the estimators that peers.py leaves out, for run.py. The scripts that it imports print more."""

import pickle
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import bayes
import inequality
import models
import reference_survey
import regressions
from figures import Figure

import survey_ext

ROWS = 1_000_000
MODEL = SimpleNamespace(formula=models.FORMULA, count="n", by="state", repeats=1, keep=None)


def best(work, runs=3):
    return min(models.seconds(work) for _ in range(runs))


def figures():
    raked, cohort = inequality.raked(ROWS), regressions.cohort(ROWS)
    yield Figure("`gini`, once raked", ROWS, best(lambda: raked.gini("income_amount").se()))
    cox = best(lambda: cohort.cox(regressions.TERMS, time="time", event="died").se())
    yield Figure("`cox` with 5 terms", ROWS, cox)
    margins, mean = reference_survey.jobs(ROWS, 80)
    yield Figure("four margins of a reference with 80 replicates", ROWS, best(margins))
    yield Figure("a mean of 2,000 rows raked to that reference", ROWS, best(mean))

    sample, census = models.simulate()
    ours, theirs = models.time_mrp(sample, census, MODEL)
    peer = "lme4, on cells" if theirs else ""
    yield Figure("binomial `mrp` with five varying terms", len(sample), ours, None, peer, theirs)
    for sample, census in map(models.simulate, (60_000, 1500)):

        def run(sample=sample, census=census):
            fit = survey_ext.survey(sample).mrp(MODEL.formula, census, count="n", family="binomial", method="bayes")
            fit.mean(by=MODEL.by).to_frame()

        stan = len(sample) <= 1500 and shutil.which("Rscript")
        peer = ("rstanarm", bayes.sampled(sample, census, MODEL)["seconds"][0]) if stan else ()
        yield Figure('the same with `method="bayes"`', len(sample), best(run, 2), None, *peer)


if __name__ == "__main__":
    found = list(figures())
    print(*(figure.line() for figure in found), sep="\n")
    for path in sys.argv[1:]:
        Path(path).write_bytes(pickle.dumps(found))
