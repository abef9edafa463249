"""A simulated population like that of the 1997 New York City Social Indicators Survey.

Sample frequencies and weight factors are those of Lu and Gelman (2003), Tables 1 to 4, and the city's shares
of each answer are their weighted estimates in Tables 6 to 10. The rest is chosen here: the tables are
independent of each other given whether a family has children; a tenth of the families share a household;
and the answers follow multinomial logits with random effects of the weighting variables.
"""

import numpy as np
import polars as pl

SAMPLE_SIZE, FAMILIES = 2224, 5_000_000

# (weight factor, frequency in the sample)
_HOUSEHOLDS = [(1.0, 90), (2**0.5, 7), (3**0.5, 3)]
_PHONES = [(0.25, 27), (0.33, 81), (0.5, 271), (1.0, 1765), (1.09, 34), (1.2, 31), (1.71, 7), (4.0, 8)]
_STRATA = {
    ("city", "children"): (1.0, 1176),
    ("city", "no children"): (6.75, 306),
    ("metro", "children"): (3.14, 584),
    ("metro", "no children"): (10.36, 158),
}
_EDUCATION = ["16 years", "13-15 years", "12 years", "1-11 years"]
_ETHNICITIES = {
    "white": [(0.87, 521), (0.75, 241), (2.10, 185), (6.16, 27)],
    "black": [(0.48, 137), (0.55, 184), (1.05, 171), (1.77, 68)],
    "hispanic": [(0.31, 116), (0.36, 167), (0.93, 126), (2.89, 82)],
    "asian": [(0.48, 95), (0.56, 30), (1.98, 22), (14.31, 7)],
}
_COMPOSITIONS = {
    "children": {"couple": (0.87, 1224), "female": (1.05, 471), "male": (1.40, 55), None: (1.0, 10)},
    "no children": {"couple": (1.07, 174), "female": (1.20, 164), "male": (0.78, 123), None: (1.0, 3)},
}
QUESTIONS = {
    "tenure": {"owner": 24.8, "renter": 68.1, "other": 7.1},
    "birthplace": {"United States": 61.2, "other country": 38.8},
    "city_rating": {"very good": 16.4, "pretty good": 44.3, "only fair": 30.8, "poor": 8.5},
    "city_change": {"better": 35.8, "the same": 29.2, "worse": 35.0},
    "police_rating": {"very good": 23.2, "pretty good": 39.5, "only fair": 24.8, "poor": 12.5},
}


def _cells():
    """Every kind of family, with its chance to be the next one sampled and its count in the population."""
    households, phones = (
        [({name: factor}, factor, n) for factor, n in table]
        for name, table in [("household_factor", _HOUSEHOLDS), ("phone_factor", _PHONES)]
    )
    families = [
        (
            {"area": area, "stratum": f"{area}, {children}", "composition": head and f"{head}, {children}"},
            factor * own_factor,
            n * own_n / sum(count for _, count in _COMPOSITIONS[children].values()),
        )
        for (area, children), (factor, n) in _STRATA.items()
        for head, (own_factor, own_n) in _COMPOSITIONS[children].items()
    ]
    schooling = [
        ({"ethnicity": ethnicity, "education": years, "ethnicity_education": f"{ethnicity}, {years}"}, factor, n)
        for ethnicity, row in _ETHNICITIES.items()
        for years, (factor, n) in zip(_EDUCATION, row, strict=True)
    ]
    schooling.append((dict.fromkeys(schooling[0][0]), 1.0, 45))
    cells = [({}, 1.0, 1.0)]
    for table in (households, phones, families, schooling):
        cells = [(a | b, f * g, m * n) for a, f, m in cells for b, g, n in table]
    labels, factor, frequency = zip(*cells, strict=True)
    chance = np.array(frequency) / sum(frequency)
    return pl.DataFrame(labels).with_columns(chance=chance, N=FAMILIES * chance * factor / (chance @ factor))


CELLS = _cells()
MARGINS = {
    name: {level: count / counts["N"].sum() for level, count in counts.rows()}
    for name in ("stratum", "ethnicity_education", "composition")
    for counts in [CELLS.drop_nulls(name).group_by(name, maintain_order=True).agg(pl.sum("N"))]
}


def _answer_chances(rng, percents):
    """(cells × answers), scaled so that the city's shares are the given ones."""
    scores = np.zeros((len(CELLS), len(percents)))
    for name in ("stratum", "ethnicity", "education", "composition"):
        levels, codes = np.unique(CELLS[name].fill_null("").to_numpy(), return_inverse=True)
        scores += rng.normal(0, 0.5, (len(levels), len(percents)))[codes]
    chances, city = np.exp(scores), (CELLS["N"] * (CELLS["area"] == "city")).to_numpy()
    for _ in range(200):
        chances *= np.array(percents) / (city @ chances)
        chances /= chances.sum(axis=1, keepdims=True)
    return chances


_rng = np.random.default_rng(0)
_CUMULATIVE = {name: _answer_chances(_rng, [*shares.values()]).cumsum(axis=1) for name, shares in QUESTIONS.items()}


def draw(rng):
    """A multinomial sample of families, with their answers."""
    rows = rng.choice(len(CELLS), SAMPLE_SIZE, p=CELLS["chance"].to_numpy())
    answers = [
        pl.Series(name, [*shares], pl.Enum([*shares])).gather(
            (rng.random((SAMPLE_SIZE, 1)) > _CUMULATIVE[name][rows, :-1]).sum(axis=1)
        )
        for name, shares in QUESTIONS.items()
    ]
    return CELLS[rows].drop("chance", "N").with_columns(answers)
