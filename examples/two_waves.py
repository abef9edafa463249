"""Compares two waves of a simulated poll both ways, as Table 1 of Gelman (2007) does.

(a) is the difference of the weighted means. (b) is the coefficient of time in an unweighted regression on both
waves together, which controls for the weighting variables.
"""

import numpy as np
import polars as pl

import survey_ext

WON_OVER = 0.08  # of those who did not approve; nothing else changes between the waves
OUTCOMES = {"approve": "Approves", "well_off": "Income above 50,000", "third_party": "Votes for another party"}
CONTROLS = "sex + age*education + region"

first, second = survey_ext.simulated_poll(6000, seed=1), survey_ext.simulated_poll(6000, seed=2)
converts = pl.Series(np.random.default_rng(3).random(second.sample.height) < WON_OVER)
frames = [
    sample.with_columns(time=time, well_off=pl.col("income") > 50_000, third_party=pl.col("vote") == "other")
    for time, sample in enumerate([first.sample, second.sample.with_columns(pl.col("approve") | converts.cast(int))])
]
before, after = (
    frame.survey.design(weight="base_weight", strata="region")
    .adjust_nonresponse(responded="responded", by="region")
    .rake(first.census, margins=["sex", ("age", "education"), "region"], count="N")
    for frame in frames
)
pooled = pl.concat(frames).filter("responded").survey


def shown(change: survey_ext.Estimate, style: str) -> str:
    return f"{change.estimate:{style}} ({change.se():{style}})".rjust(17)


print("Two simulated waves. Standard errors are in brackets.\n")
print(f"{'':24}{'weighted means':>16}{'change in percent':>34}{'change on the logit scale':>34}")
print(f"{'':24}{'wave 1':>8}{'wave 2':>8}" + f"{'(a) means':>17}{'(b) regression':>17}" * 2)
for outcome, question in OUTCOMES.items():
    old, new = before.mean(outcome), after.mean(outcome)
    linear, logistic = (
        pooled.regress(f"{outcome} ~ time + {CONTROLS}", family=family).contrast({"time": 1})
        for family in ("gaussian", "binomial")
    )
    changes = (
        shown(new - old, ".1%"),
        shown(linear, ".1%"),
        shown(new.logit() - old.logit(), ".2f"),
        shown(logistic, ".2f"),
    )
    print(f"{question:24}{old.estimate:>8.1%}{new.estimate:>8.1%}{''.join(changes)}")

print(f"\nThe true change is {WON_OVER * (1 - first.truth['approve']):.1%} in approval, and none in the others.\n")
print((after.mean("approve") - before.mean("approve")).test())

# The coefficient of time averages the change over the respondents, who are not the population. Where the change
# differs between groups, let time interact with the controls and average the predictions over the census.
fit = pooled.regress(f"approve ~ time*({CONTROLS})", family="binomial")
change = fit.predict(at={"time": [0, 1]}, population=first.census, count="N").contrast([-1, 1])
print(f"\nChange in approval from a model with interactions, averaged over the census: {shown(change, '.1%').strip()}")
