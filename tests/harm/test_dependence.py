"""The limits that use the segments' overlap, beside a plain simulation of the largest error."""

import numpy as np
import pytest
from scipy.stats import norm

from tecvar_frames.harm.criteria import Criteria
from tecvar_frames.harm.ranges import weight_of_ranges
from tecvar_frames.harm.segment_search import search_segments
from tecvar_frames.inference.scale import OUTCOME_UNITS
from tecvar_frames.search.candidates import some_rows
from tecvar_frames.search.grid import SampleMembers
from tests.support.inputs import fit, noise
from tests.support.studies import most_misses, trial


@pytest.mark.parametrize("depth", ["singles", "pairs"])
def test_each_depth_spends_its_error_and_no_more(depth):
    fitted = fit(trial(0, 1_000))._comparisons[0].fitted
    criteria, draws = Criteria(0, 0.1, None, level=0.8, scale=OUTCOME_UNITS), 6_000
    search = search_segments(fitted, criteria)
    scan = search.scan
    places = np.flatnonzero(scan.searchable & (scan.is_pair == (depth == "pairs")))
    inside = SampleMembers(scan.grid, some_rows(fitted.splits[0], 1_000)).of(
        scan.first[places], scan.second[places]
    )
    errors = inside @ noise().standard_normal((1_000, draws), np.float32)
    limits = search.z[places] * np.sqrt(inside.sum(axis=1))
    misses, error = (errors > limits[:, None]).any(axis=0).sum(), criteria.error_rate(depth)
    # The ranges between percentiles, which this scan does not hold, have part of the pairs' error.
    error -= (depth == "pairs") * search.tail_per_weight.pair * weight_of_ranges(scan.grid)
    assert error / 2 * draws < misses <= most_misses(draws, error)
    # Bonferroni's limits would have added up to the error itself.
    assert norm.sf(search.z[places]).sum() > 1.4 * error
