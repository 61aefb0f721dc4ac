import numpy as np
import polars as pl
import pytest
from sklearn.linear_model import Ridge

from tecvar_frames import TecvarError
from tests.support.inputs import (
    ROWS,
    assert_differ,
    assert_same,
    bounds,
    noise,
    put,
    small_samples,
    with_gaps,
)

pytestmark = small_samples

LEARNERS = ["linear", "auto", Ridge(alpha=50)]
SCHOOL = noise().integers(60, size=ROWS)


@pytest.fixture(scope="module")
def weighted(frame):
    return put(frame, w=noise().integers(1, 5, size=ROWS).astype(float))


@pytest.mark.parametrize("learner", LEARNERS, ids=str)
def test_zero_weights_count_for_nothing(weighted, learner):
    junk = weighted.head(40).with_columns(w=0.0, x0=1e9, region=pl.lit("nowhere"))
    junk = junk.with_columns(with_gaps("y", 2, fill=float("inf")), a=pl.int_range(40) % 3)
    junk = junk.with_columns(with_gaps("y", 3), with_gaps("a", 7))
    options = {"weights": "w", "learner": learner}
    assert_same(bounds(pl.concat([junk, weighted]), **options), bounds(weighted, **options))


@pytest.mark.parametrize("learner", LEARNERS, ids=str)
def test_rescaling_the_weights_changes_nothing(weighted, learner):
    options = {"learner": learner, "randomized": False}
    expected = bounds(weighted, weights="w", **options)
    for scale in (1e-200, 3, 1e200):
        assert_same(bounds(weighted, weights=pl.col("w") * scale, **options), expected)


def test_equal_weights_are_no_weights_and_others_matter(frame, weighted, clean):
    assert_same(bounds(frame.with_columns(w=7), weights="w"), clean)
    assert_differ(bounds(weighted, weights="w"), clean)


@pytest.mark.parametrize("dtype", [pl.UInt8, pl.Decimal(5, 1), pl.String])
def test_types_of_weight(weighted, dtype):
    assert_same(bounds(weighted.cast({"w": dtype}), weights="w"), bounds(weighted, weights="w"))


@pytest.mark.parametrize(
    "labels",
    [
        pl.Series(SCHOOL + 2**62),
        pl.Series(SCHOOL / 10),
        pl.Series([f"school {n}" + " " * (row % 2) for row, n in enumerate(SCHOOL)]),
        pl.Series([f"s{n}" if n else "NA" for n in SCHOOL], dtype=pl.Categorical),
        pl.Series([bytes([200, n]) for n in SCHOOL.tolist()]),
        pl.Series(SCHOOL).cast(pl.Date),
        pl.Series(SCHOOL).cast(pl.Duration("ns")),
        pl.Series(SCHOOL).cast(pl.Decimal(20, 0)),
    ],
    ids=lambda labels: str(labels.dtype),
)
def test_types_of_cluster(frame, clean, labels):
    result = bounds(put(frame, school=labels), cluster="school")
    assert_same(result, bounds(put(frame, school=SCHOOL), cluster="school"))
    assert_differ(result, clean)


@pytest.mark.parametrize("gap", [None, "", "NA", "nan", "NULL"])
def test_rows_without_a_cluster_are_not_pooled_into_one(frame, gap):
    data = put(frame, school=SCHOOL.astype(str)).with_columns(with_gaps("school", fill=pl.lit(gap)))
    with pytest.raises(TecvarError, match=r"'school' \(cluster\) has 30 null"):
        bounds(data, cluster="school")


@pytest.mark.parametrize(("start", "dtype"), [(2**55, pl.Float64), (2**25, pl.Float32)])
def test_identifiers_that_floats_may_have_merged_are_refused(frame, start, dtype):
    with pytest.raises(TecvarError, match=r"'school' \(cluster\) holds floats too large"):
        bounds(put(frame, school=pl.Series(SCHOOL + start).cast(dtype)), cluster="school")


@pytest.mark.parametrize("labels", [[0.0, 1.0, 2.0], ["a", "b", "c"], [7, 10, 200]])
def test_types_of_fold(frame, labels):
    fold = np.arange(ROWS) % 3
    result = bounds(put(frame, k=pl.Series(labels).gather(fold)), folds="k")
    assert_same(result, bounds(put(frame, k=fold), folds="k"))
