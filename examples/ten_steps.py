"""The ten-step weighting of Lu and Gelman (2003), section 4.2, on a simulated telephone survey of families."""

import numpy as np
import polars as pl
from studies.social_indicators import FAMILIES, MARGINS, QUESTIONS, draw

import survey_ext

sample = draw(np.random.default_rng(1997))

weighted = (
    survey_ext.survey(sample)
    .multiply("household_factor")  # step 1: the root of the household's size over the family's
    .multiply("phone_factor")  # step 2: down for several lines, up for months without service
    # Steps 3 to 5 adjust to stratum, ethnicity by education, and family composition; 6 to 8 do so once more.
    # A margin leaves alone the families that did not answer its question. Step 9 multiplies the factors.
    .rake(MARGINS, cycles=2, missing="skip")
    .normalize(FAMILIES)  # step 10
)
print(weighted.summary())

city = {"area": "city"}
tenure = weighted.proportion("tenure", where=city)
columns = {
    "raw": sample.survey.proportion("tenure", where=city).estimate,
    "weighted": tenure.estimate,
    "population": np.array([*QUESTIONS["tenure"].values()]) / 100,
    "se design-based": tenure.se("decomposition"),
    "se SRS": tenure.se("srs"),
    "se inv-prob": tenure.se("inverse_probability"),
    "se jackknife": tenure.se("jackknife"),
}
table = pl.DataFrame({"tenure": [*QUESTIONS["tenure"]]} | {name: (100 * x).round(1) for name, x in columns.items()})

print("\nHousehold tenure among the city's families, in percent, laid out as their Table 6")
with pl.Config(tbl_hide_column_data_types=True, tbl_hide_dataframe_shape=True, tbl_width_chars=120):
    print(table)
