"""Limits that hold over every look at a growing study."""

import numpy as np
import polars as pl
import pytest

from tecvar_frames.inference.sequential import harm_quantile, safety_quantile
from tests.support.inputs import fit, noise
from tests.support.studies import most_misses, pocket


@pytest.mark.parametrize("quantile", [harm_quantile, safety_quantile])
def test_a_random_walk_crosses_no_more_often_than_allowed(quantile):
    runs, looks = 8_000, np.arange(1, 601)
    z = noise().normal(size=(runs, 600)).cumsum(axis=1) / np.sqrt(looks)
    boundary = np.array([quantile(0.025, look / 120) for look in looks])
    assert 0.01 * runs < (z > boundary).any(axis=1).sum() <= most_misses(runs, 0.025)


@pytest.mark.parametrize(("progress", "z"), [(1, 2.716), (0.25, 3.395), (4, 3.395)])
def test_the_floor_follows_the_line(progress, z):
    frame = pl.DataFrame({"a": np.arange(4_000) % 2, "y": noise().normal(size=4_000)})
    fitted = fit(frame, cate=0)
    ate = fitted.cvar_bounds(alphas=1, bounds="upper").row(0, named=True)
    floor = fitted.verdict(min_share=1, planned_rows=4_000 / progress)["floor"].item()
    assert floor == pytest.approx(ate["estimate"] - z * ate["se"], abs=ate["se"] / 100)


def test_every_search_pays_for_the_looks():
    fitted = fit(pocket(0, 8_000))
    for table in (fitted.verdict, fitted.segments):
        once, planned = (table(planned_rows=rows)[0] for rows in (None, 16_000))
        assert planned["estimate"].item() == once["estimate"].item()
        reach = [(row["ci_high"] - row["estimate"]).item() for row in (once, planned)]
        assert 1.1 * reach[0] < reach[1] < 1.4 * reach[0]
    assert "for a single analysis" in fitted.summary()
    assert "over all interim analyses" in fitted.summary(planned_rows=16_000)
