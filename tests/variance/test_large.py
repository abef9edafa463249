"""Samples large enough for the routes that use threads, several blocks and expanded squares."""

import numpy as np
import polars as pl
import pytest

from tests.plain import close


def simulated(rows, cells):
    rng = np.random.default_rng(0)
    cell, area = np.arange(rows) % cells, rng.integers(30, size=rows)
    return pl.DataFrame({"cell": cell, "area": area, "h": rng.integers(3, size=rows), "y": rng.normal(cell % 5 + area)})


@pytest.mark.parametrize(("rows", "cells"), [(210_000, 7), (30_000, 700)])
def test_domain_totals_after_poststratification(rows, cells):
    data, counts = simulated(rows, cells), 1000 + np.arange(cells)
    cell, area, h, y = (data[name].to_numpy() for name in data.columns)
    total = data.survey.design(strata="h").poststratify({"cell": dict(enumerate(counts))}).total("y", by="area")
    sizes = np.bincount(cell)
    for k in (0, 29):
        z = y * (area == k)
        u = (counts / sizes)[cell] * (z - (np.bincount(cell, z) / sizes)[cell])
        close(total.se()[k] ** 2, sum((h == j).sum() * np.var(u[h == j], ddof=1) for j in range(3)))


def test_the_delete_one_jackknife_over_several_blocks_and_twice_in_a_row():
    data, counts = simulated(6000, 600), 1000 + np.arange(600)
    cell, area, _, y = (data[name].to_numpy() for name in data.columns)
    survey = data.survey.poststratify({"cell": dict(enumerate(counts))}).jackknife()
    for z, se in ((y, survey.total("y").se()), (y * (area == 4), survey.total("y", by="area").se()[4])):
        deviations = counts[cell] * (np.bincount(cell, z)[cell] / 10 - z) / 9
        close(se**2, 5999 / 6000 * deviations @ deviations)
