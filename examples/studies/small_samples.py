"""The delta method with and without small_sample=True, on simulated designs that no paper covers."""

import numpy as np
import polars as pl
from common import arguments, figure, run, show

import survey_ext

TOWNS, TOWN_SIZE = 500, 40
LEVELS = {"sex": 2, "age": 3, "education": 4, "income": 5, "region": 6}


def _population():
    """People in towns, which lie in regions. Outcomes and response depend on who and where they are."""
    rng, size = np.random.default_rng(0), TOWNS * TOWN_SIZE
    town = np.arange(size) // TOWN_SIZE
    data = {name: rng.integers(levels, size=size) for name, levels in LEVELS.items()}
    data |= {"region": town % LEVELS["region"], "town": town, "treated": (town // 6 % 3 == 0).astype(int)}
    data |= {f"x{k}": rng.gamma(4, 0.5, size) for k in range(4)}
    signal = sum(rng.normal(0, 0.5, levels)[data[name]] for name, levels in LEVELS.items())
    signal += 0.4 * (data["x0"] + data["x1"] - 4) + rng.normal(0, 0.4, TOWNS)[town]
    data["continuous"] = 10 + signal + rng.normal(size=size) * (0.7 + 0.3 * data["age"])
    data["binary"] = (rng.random(size) < 1 / (1 + np.exp(0.5 + signal.mean() - signal))).astype(float)
    data["chance"] = 0.45 * 1.25 ** data["age"] * 1.1 ** data["education"]
    return pl.DataFrame(data)


POPULATION = _population()
OUTCOMES = ["continuous", "binary"]
COUNTS = {name: dict(POPULATION[name].value_counts().sort(name).rows()) for name in LEVELS}
FEW = {name: COUNTS[name] for name in ("sex", "age", "education")}
TOTALS = {f"x{k}": POPULATION[f"x{k}"].sum() for k in range(4)}
_SMALL = POPULATION.head(400)
_VOLUNTEERING = (POPULATION["chance"] / POPULATION["chance"].sum()).to_numpy()


def volunteers(n):
    """Respondents only, some kinds of people twice as likely as others."""
    return lambda rng: POPULATION[rng.choice(len(POPULATION), n, p=_VOLUNTEERING)]


def _respond(rng, sample):
    return sample.with_columns(responded=rng.random(len(sample)) < sample["chance"].to_numpy())


def people(n, population=POPULATION):
    return lambda rng: _respond(rng, population[rng.choice(len(population), n, False)].with_columns(N=len(population)))


def towns(count, each, among=TOWNS):
    """Two stages, with as many towns from each half of the regions."""

    def draw(rng):
        chosen = np.concatenate([half + 2 * rng.choice(among // 2, count // 2, False) for half in (0, 1)])
        rows = chosen[:, None] * TOWN_SIZE + rng.random((count, TOWN_SIZE)).argsort()[:, :each]
        sample = POPULATION[rows.ravel()].with_row_index("person")
        return _respond(rng, sample.with_columns(half=pl.col("town") % 2, towns=among // 2, people=TOWN_SIZE))

    return draw


def _two_stages(sample):
    return sample.survey.design(strata="half", cluster=["town", "person"], fpc=["towns", "people"])


def _adjusted(survey):
    return survey.adjust_nonresponse("responded", by=["age", "education"]).collapse(3, along=["education", "age"])


def _means(survey):
    return survey.mean(OUTCOMES)


def _totals(survey):
    return survey.total(OUTCOMES)


DESIGNS = {  # name: (population, draw, weighting, estimator, samples)
    "raked: 100 respondents, 9 levels": (POPULATION, volunteers(100), lambda s: s.survey.rake(FEW), _means, 4000),
    "raked: 250 respondents, 20 levels": (POPULATION, volunteers(250), lambda s: s.survey.rake(COUNTS), _means, 4000),
    "3 classes, raked on 9 levels: 160 sampled": (
        POPULATION,
        people(160),
        lambda s: s.survey.design(fpc="N").adjust_nonresponse("responded", by="age").rake(FEW),
        _totals,
        4000,
    ),
    "raked, trimmed: 250 respondents, 20 levels": (
        POPULATION,
        volunteers(250),
        lambda s: s.survey.rake(COUNTS).trim(upper=2, relative_to="mean"),
        _means,
        2000,
    ),
    "propensities, calibrated on 7 totals: 160 sampled": (
        POPULATION,
        people(160),
        lambda s: (
            s.survey.design(fpc="N")
            .adjust_nonresponse("responded", predictors=["age", "education"])
            .calibrate({"age": COUNTS["age"]}, totals=TOTALS, method="raking")
        ),
        _totals,
        2000,
    ),
    "30 clusters of 8, raked on region and age": (
        POPULATION,
        towns(30, 8),
        lambda s: _two_stages(s).rake({name: COUNTS[name] for name in ("age", "region")}).collapse(1),
        _means,
        2000,
    ),
    "12 classes: 300 sampled of 400": (
        _SMALL,
        people(300, _SMALL),
        lambda s: _adjusted(s.survey.design(fpc="N")),
        _totals,
        2000,
    ),
    "12 classes: 8 clusters of 10, 30 people of 40": (
        _SMALL,
        towns(8, 30, among=10),
        lambda s: _adjusted(_two_stages(s)),
        _means,
        2000,
    ),
    "a domain of 12 among 250 raked respondents": (
        POPULATION,
        volunteers(250),
        lambda s: s.survey.rake(FEW),
        lambda survey: survey.mean(OUTCOMES, where={"income": 0, "education": 2}),
        2000,
    ),
    "regression: 24 clusters, a third treated": (
        POPULATION,
        towns(24, 8),
        _two_stages,
        lambda survey: survey.regress("continuous ~ treated + x0"),
        2000,
    ),
}
METHODS = {"delta": "delta", "small_sample": {"method": "delta", "small_sample": True}}


def study(design, count):
    population, draw, weighting, estimator, _ = DESIGNS[design]
    truth = estimator(population.survey)
    return survey_ext.simulate(draw, lambda sample: estimator(weighting(sample)), truth, METHODS, samples=count)


def main():
    args = arguments(__doc__)
    conditions = [{"design": name, "count": 4 if args.quick else design[-1]} for name, design in DESIGNS.items()]
    results = run(study, conditions, args).with_columns(of=pl.coalesce("term", "variable"))
    table = results.select("design", "of", "method", figure("relative_bias"), figure("coverage"))
    show(
        "Relative bias of the variance and coverage of 95% intervals, % (Monte Carlo error)",
        table.pivot("method", values=["relative_bias", "coverage"], separator=", "),
    )


if __name__ == "__main__":
    main()
