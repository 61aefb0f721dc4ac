"""The sums behind the checks' scans, against sums over each segment's own rows."""

import numpy as np
import polars as pl
import pytest

from tecvar_frames.checks.check_score import CheckScore
from tecvar_frames.checks.conditions import check_axes
from tecvar_frames.checks.score_test import Assignment, allocation_scores
from tecvar_frames.core.parts import collect
from tecvar_frames.rules.condition import members
from tecvar_frames.search import scan
from tests.support.inputs import fit, noise

COUNT = 4_000


@pytest.mark.filterwarnings("ignore::tecvar_frames.TecvarWarning")
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(("missing_share", "passes"), [(0, 2), (0.2, 3)])
def test_each_scan_has_the_sums_of_its_segments(missing_share, passes, weights, monkeypatch):
    """Without missing values the two leaders are opposites, and one pass serves both."""
    x, z, y = noise(1).normal(size=(3, COUNT))
    a = noise(2).random(COUNT) < np.where(x > 0, 0.6, 0.4)
    x[noise(3).random(COUNT) < missing_share] = np.nan
    frame = pl.DataFrame({"x": x, "z": z, "a": a, "y": y, "w": 0.5 + noise(4).random(COUNT)})
    [comparison] = fit(frame, covariates=["x", "z"], weights=weights)._comparisons
    split = comparison.fitted.splits[0]
    assignment = Assignment.of(split.rows, comparison.fitted.counts, comparison.fitted.options)
    [rows] = collect(assignment.rows, "Loading")
    summed, sum_cells = [], scan.sum_cells
    monkeypatch.setattr(scan, "sum_cells", lambda *given: summed.append(1) or sum_cells(*given))

    score = CheckScore.against_the_rest(assignment, allocation_scores)
    scans = list(score.scans(check_axes(split.encoder, rows)))

    assert (len(scans), len(summed)) == (3, passes)
    values = np.array([rows.weight * (rows.treated - rows.given["propensity"]), rows.weight**2])
    values[1] *= rows.given["propensity"] * (1 - rows.given["propensity"])
    for own in scans:
        inside = np.array([members(own.segment(place), rows) for place in range(len(own.z))])
        np.testing.assert_allclose(own.sums, values @ inside.T, atol=1e-9)
        assert not own.sums[:, ~inside.any(axis=1)].any()
