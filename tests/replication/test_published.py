"""Replicate weights that come with the data."""

import numpy as np
import polars as pl
import pytest

from tests.plain import TARGETS, close, columns, pass_on, rake, refused, sample

BASE, Y, DONE, SEX = columns(sample(), "base", "y", "done", "sex")
PUBLISHED = BASE[:, None] * np.random.default_rng(0).choice([0.3, 1, 1.7], (120, 12))
NAMES = [f"base{r}" for r in range(12)]
DATA = sample().with_columns(**dict(zip(NAMES, PUBLISHED.T, strict=True)))


def squares(step=lambda weights: weights):
    return np.array([np.average(Y, weights=step(w)) - np.average(Y, weights=step(BASE)) for w in PUBLISHED.T]) ** 2


@pytest.mark.parametrize(
    ("options", "scale"),
    [
        ({"kind": "sdr"}, 4 / 12),
        ({"kind": "brr"}, 1 / 12),
        ({"kind": "brr", "fay": 0.3}, 1 / (12 * 0.49)),
        ({"kind": "jk1"}, 11 / 12),
        ({"kind": "jk2"}, 1),
        ({"kind": "bootstrap"}, 1 / 11),
        ({"kind": "bootstrap", "scale": 0.2}, 0.2),
        ({"kind": "other", "scale": list(range(12))}, np.arange(12)),
    ],
)
def test_each_kind_has_its_scale(frame, options, scale):
    for names in (NAMES, r"base\d*"):
        mean = frame(DATA).survey.design("base").use_replicates(names, **options).mean("y")
        close(mean.se() ** 2, np.sum(scale * squares()))


def test_steps_are_refitted_on_them_wherever_the_call_stands(frame):
    expected = squares(lambda weights: rake(DATA, pass_on(weights, DONE, SEX), TARGETS, 20)).sum() / 3
    survey = frame(DATA).survey.design("base")
    before = survey.use_replicates(NAMES, "sdr").adjust_nonresponse("done", by="sex").rake(TARGETS)
    after = survey.adjust_nonresponse("done", by="sex").rake(TARGETS).use_replicates(NAMES, "sdr")
    close([before.mean("y").se() ** 2, after.mean("y").se() ** 2], expected, 1e-8)


def test_degrees_of_freedom(frame):
    survey = frame(DATA).survey.design("base")
    assert survey.use_replicates(NAMES, "sdr").mean("y", where={"sex": "f"}).df == 11
    assert survey.use_replicates(NAMES, "sdr", df=40).mean("y").df == 40


def test_two_frames_with_other_replicate_weights_do_not_share_a_result(frame):
    survey = frame(DATA).survey.design("base")
    doubled = survey.assign(**{name: 2 * w - BASE for name, w in zip(NAMES, PUBLISHED.T, strict=True)})
    first, second = (own.use_replicates(NAMES, "sdr").total("y").se() for own in (survey, doubled))
    close(second, 2 * first)


@pytest.mark.parametrize(
    ("data", "call", "word"),
    [
        (DATA, lambda s: s.use_replicates("base", "sdr"), "whole name"),
        (DATA, lambda s: s.use_replicates("base(", "sdr"), "regular expression"),
        (DATA, lambda s: s.use_replicates(NAMES, "srd"), "'sdr'"),
        (DATA, lambda s: s.use_replicates(NAMES, "other"), "scale="),
        (DATA, lambda s: s.use_replicates(NAMES, "jk1", fay=0.5), "fay"),
        (DATA, lambda s: s.use_replicates(NAMES, "other", scale=[1, 2]), "12"),
        (DATA, lambda s: s.use_replicates(NAMES, "sdr").jackknife(), "published"),
        (DATA, lambda s: s.reset().use_replicates(NAMES, "sdr"), "design(weight="),
        (DATA.with_columns(base3=np.nan), lambda s: s.use_replicates(NAMES, "sdr"), "'base3'"),
        (DATA.with_columns(pl.col(NAMES) / pl.col("base")), lambda s: s.use_replicates(NAMES, "sdr"), "factors"),
    ],
)
def test_bad_calls(frame, data, call, word):
    with refused(word):
        call(frame(data).survey.design("base")).mean("y").se()


def test_formulas_that_need_the_hidden_design_are_refused(frame):
    with refused("'delta'", "published"):
        frame(DATA).survey.design("base").use_replicates(NAMES, "sdr").mean("y").se("delta")


def test_exported_weights_never_go_through_their_steps_twice(frame):
    survey = frame(sample()).survey.design("base").multiply("x").jackknife(groups=10)
    weighted = survey.to_frame(replicates=True).survey
    with refused("already", 'design(weight="survey_weight")'):
        weighted.use_replicates(r"survey_replicate_\d+", "jk1")
    published = weighted.design(weight="survey_weight").use_replicates(r"survey_replicate_\d+", "jk1")
    close(published.mean("y").se(), survey.mean("y").se())
