"""Simulated surveys. RandomState's stream is frozen, so the numbers recorded from R stay valid."""

import numpy as np
import polars as pl


def poll(size=900, seed=3):
    """A sample and its population. States 11 and 12 have no respondent; `income` is a number per state."""
    rng = np.random.RandomState(seed)
    state, age, edu, female = (a.ravel() for a in np.meshgrid(range(1, 13), range(1, 5), range(1, 4), (0, 1)))
    income = rng.normal(size=13).round(2)[state]
    census = pl.DataFrame(
        {
            "state": state,
            "region": [f"r{s % 3}" for s in state],
            "age": age,
            "edu": edu,
            "female": female,
            "income": income,
            "N": rng.randint(50, 2000, len(state)),
        }
    )
    chance = census["N"].to_numpy() * (state <= 10) * (1 + age / 2 + female) * rng.uniform(0.3, 1, 13)[state]
    rows = rng.choice(len(state), size, p=chance / chance.sum())
    mean = 0.4 * female + 0.3 * income + 0.6 * rng.normal(size=13)[state] + 0.3 * (age - 2.5)
    mean = (mean + 0.4 * rng.normal(size=(5, 4))[age, edu])[rows]
    outcomes = {"y": mean + rng.normal(size=size), "vote": (rng.logistic(size=size) < mean).astype(int)}
    return census.drop("N")[rows].with_columns(**outcomes), census


def ordered(size=120, seed=0, wave=1.0, noise=0.3):
    """A sample and its population over 15 unequally spaced ages, three of which have no respondent."""
    rng = np.random.RandomState(seed)
    age = np.array([18, 19, 21, 24, 25, 28, 30, 35, 36, 40, 45, 47, 55, 60, 70])
    counts = rng.randint(40, 400, len(age)) + size
    chance = np.where(np.isin(age, (18, 35, 55)), 0, np.linspace(3, 1, len(age)))
    rows = rng.choice(len(age), size, p=chance / chance.sum())
    mean = 5 + wave * np.sin(age / 8) + noise * rng.normal(size=len(age))
    sample = pl.DataFrame({"age": age[rows], "y": mean[rows] + rng.normal(size=size)})
    return sample, pl.DataFrame({"age": age, "N": counts})


def clustered(seed=1):
    """Two strata of 15 clusters, whose ids restart in each stratum, and the population by sex."""
    rng = np.random.RandomState(seed)
    unit = np.repeat(np.arange(30), 12)
    female = rng.randint(0, 2, len(unit))
    mean = 0.8 + 0.5 * female + rng.normal(size=30)[unit]
    sample = {
        "stratum": unit // 15,
        "psu": unit % 15,
        "unit": unit,
        "female": female,
        "y": mean + rng.normal(size=len(unit)),
        "vote": (rng.logistic(size=len(unit)) < mean).astype(int),
    }
    return pl.DataFrame(sample), pl.DataFrame({"female": [0, 1], "N": [4000, 6000]})


def indicators(values, levels):
    return (np.asarray(values)[:, None] == np.asarray(levels)).astype(float)
