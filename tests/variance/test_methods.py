"""Each variance method against its formula."""

import numpy as np
import polars as pl
import pytest

from tests.plain import TARGETS, close, columns, pass_on, rake, refused, sample, total_variance

DATA = sample().with_columns(eligible=pl.col("id") % 7 > 0)
BASE, X, Y, SEX, AGE, VOTE, STRATUM = columns(DATA, "base", "x", "y", "sex", "age", "vote", "stratum")
DONE, ELIGIBLE, UNITS = columns(DATA, "done", "eligible", "units")
EVERY, AGES = np.ones(120, bool), {"age": TARGETS["age"]}

# A call, its numerator, its denominator (None for a total), and its domain.
STATISTICS = {
    "mean": (lambda s: s.mean("y"), Y, np.ones(120), EVERY),
    "total": (lambda s: s.total("y"), Y, None, EVERY),
    "ratio": (lambda s: s.ratio("y", "x"), Y, X, EVERY),
    "domain": (lambda s: s.mean("y", by="vote"), Y, np.ones(120), VOTE == "a"),
    "domain total": (lambda s: s.total("y", by="vote"), Y, None, VOTE == "a"),
    "proportion": (lambda s: s.proportion("vote", by="half"), VOTE == "a", np.ones(120), DATA["half"].to_numpy() == 0),
}
every_statistic = pytest.mark.parametrize("name", STATISTICS)


def value(name, weights):
    _, top, bottom, domain = STATISTICS[name]
    return weights @ (top * domain) / (1 if bottom is None else weights @ (bottom * domain))


def slope(name, weights):
    _, top, bottom, domain = STATISTICS[name]
    return (
        top * domain
        if bottom is None
        else (top - value(name, weights) * bottom) * domain / (weights @ (bottom * domain))
    )


def variance(name, survey, method, **options):
    """Of the first estimate; the covariance matrix must agree."""
    estimate = STATISTICS[name][0](survey)
    close(estimate.cov(method, **options).diagonal(), np.square(estimate.se(method, **options)))
    return np.ravel(estimate.se(method, **options))[0] ** 2


@every_statistic
def test_the_shortcuts_of_lu_and_gelman(frame, name):
    survey, weights = frame(DATA).survey.design("base").rake(TARGETS), rake(DATA, BASE, TARGETS)
    z, domain = slope(name, weights), STATISTICS[name][3]
    w, n = weights[domain], domain.sum()
    spread = np.cov(z[domain], aweights=w, ddof=0)
    close(variance(name, survey, "srs"), spread * w.sum() ** 2 / n)
    close(variance(name, survey, "kish"), spread * (w @ w))
    close(variance(name, survey, "inverse_probability"), 120 * np.var(weights * z))
    close(variance(name, survey, "fixed_weights"), total_variance(weights * z))
    close(np.ravel(STATISTICS[name][0](survey).deff("srs"))[0], (n - 1) / n)


@every_statistic
def test_the_decomposition_equals_a_refit_for_each_cell(frame, name):
    cell = np.unique(SEX + AGE, return_inverse=True)[1]
    sizes, weights = np.bincount(cell), rake(DATA, np.ones(120), TARGETS)
    within = sum(n * np.var((weights * slope(name, weights))[cell == j], ddof=1) for j, n in enumerate(sizes))

    def refit(j, change):
        return value(name, rake(DATA, 1 + (cell == j) * change / sizes[j], TARGETS, 12))

    by_size = np.array([(refit(j, 1e-3) - refit(j, -1e-3)) / 2e-3 for j in range(6)])
    between = by_size @ (np.diag(sizes) - np.outer(sizes, sizes) / 120) @ by_size
    survey = frame(DATA).survey.rake(TARGETS)
    parts = STATISTICS[name][0](survey).decompose()
    close([np.ravel(parts.within)[0], np.ravel(parts.between)[0]], [within, between], 1e-6)
    close(variance(name, survey, "conditional"), within)
    close(variance(name, survey, "decomposition"), within + between, 1e-6)


def test_poststratification_has_no_variance_between_cells_and_a_cell_of_one_row_none_within(frame):
    df = frame({"g": ["a", "a", "a", "b"], "y": [1, 2, 6, 50]})
    parts = df.survey.poststratify({"g": {"a": 0.6, "b": 0.4}}).mean("y").decompose()
    close([parts.within, parts.between], [0.36 * 7 / 3, 0], atol=1e-20)


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("t_correction", [False, True])
def test_the_conditional_variances_of_lazzeroni_and_little(frame, pooled, t_correction):
    n, s2 = np.array([[(level == AGE).sum(), np.var(Y[level == AGE], ddof=1)] for level in AGES["age"]]).T
    shares, count = np.array([*AGES["age"].values()]) / 1200, 120 if pooled else n
    s2 = (n - 1) @ s2 / 117 if pooled else s2
    expected = np.sum(shares**2 * s2 / n * ((count - 1) / (count - 3) if t_correction else 1))
    survey = frame(DATA).survey.poststratify(AGES)
    close(variance("mean", survey, "conditional", pooled=pooled, t_correction=t_correction), expected)


@every_statistic
def test_valliants_formulas(frame, name):
    survey = frame(DATA).survey.design("base", strata="stratum", fpc="units")
    survey = survey.adjust_nonresponse("done", by="sex", eligible="eligible").poststratify(AGES)
    before = np.where(ELIGIBLE, pass_on(BASE * ELIGIBLE, DONE, SEX), BASE)
    final = rake(DATA, before, AGES, 1)
    z = slope(name, final * ELIGIBLE) * ELIGIBLE
    alike = AGE[:, None] == AGE
    residual, leverage = z - alike @ (before * z) / (alike @ before), before / (alike @ before)

    def over(rows, u, finite=False):
        n = np.bincount(STRATUM[rows])[STRATUM]
        u = u * np.sqrt((n - 1) / n) if finite else u
        return total_variance(u[rows], STRATUM[rows], fraction=(n / UNITS)[rows])

    kept = final > 0
    close(variance(name, survey, "naive"), over(kept, final * z))
    close(variance(name, survey, "naive", ineligibles=False), over(kept & ELIGIBLE, final * z))
    close(variance(name, survey, "residual"), over(kept, before * residual))
    close(variance(name, survey, "jackknife_linearization"), over(kept, final * residual))
    close(variance(name, survey, "leverage"), over(kept, final * residual / (1 - leverage), finite=True))


# R survey 4.1.1: SE(svymean(~y, postStratify(svydesign(~psu, strata=~stratum, weights=~base, nest=TRUE, data=d),
# ~age, ages)))
def test_delta_after_poststratification_equals_r(frame):
    survey = frame(DATA).survey.design("base", strata="stratum", cluster="psu")
    close(survey.poststratify(AGES).mean("y").se("delta"), 0.103148545043)


SINGLE_STAGE = ["decomposition", "conditional", "srs", "kish", "inverse_probability", "naive", "residual"]
SINGLE_STAGE += ["jackknife_linearization", "leverage"]


def test_compare_se_has_every_method_that_applies(frame):
    general = {"delta", "fixed_weights", "jackknife", "bootstrap"}
    for design, methods in (
        ({}, general | set(SINGLE_STAGE)),
        ({"strata": "stratum", "cluster": "psu"}, general),
        ({"strata": "stratum", "cluster": "half"}, general | {"brr"}),
    ):
        mean = frame(DATA).survey.design("base", **design).poststratify(AGES).mean("y", by="sex")
        table = mean.compare_se()
        assert set(table.columns) >= methods | {"sex", "variable", "estimate"}
        assert not set(table.columns) & ({"brr", *SINGLE_STAGE} - methods)
        for method in methods:
            close(table[method], mean.se(method))


@pytest.mark.parametrize("method", SINGLE_STAGE)
def test_single_stage_formulas_refuse_clusters(frame, method):
    with refused(repr(method), "clusters"):
        frame(DATA).survey.design(cluster="psu").rake(TARGETS).mean("y").se(method)


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"method": "jacknife"}, "'jackknife'"),
        ({"method": "jackknife", "group": 3}, "'groups'"),
        ({"method": "delta", "groups": 3}, "'groups'"),
        ({"groups": 3}, "'groups'"),
        ({"method": "conditional", "pooled": "yes"}, "True or False"),
        ({"method": "residual"}, "there is none"),
    ],
)
def test_bad_requests(frame, options, word):
    with refused(word):
        frame(DATA).survey.mean("y").se(**options)


def test_all_variance_is_between_cells_when_every_row_is_its_own_cell(frame):
    distinct = 1.0 + np.arange(120)
    mean = frame(DATA.with_columns(base=distinct)).survey.design("base").mean("y")
    close(mean.se("decomposition") ** 2, total_variance(distinct * slope("mean", distinct)) * 119 / 120)
    assert mean.decompose().within == 0
