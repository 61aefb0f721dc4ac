"""A fit keeps its answers when the caller changes what it was made from."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from polars.testing import assert_frame_equal
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

from tecvar_frames.columns import reading
from tests.support.inputs import bounds, fit, noise, small_samples, to_polars
from tests.support.sources import BareStream

pytestmark = small_samples
ROWS = 2_000
# Each of these shares the memory of the arrays that it is given.
SHARING = {
    "polars": pl.DataFrame,
    "polars with gaps": lambda arrays: pl.DataFrame(arrays, nan_to_null=True),
    "lazy": lambda arrays: pl.DataFrame(arrays).lazy(),
    "table": pa.table,
    "reader": lambda arrays: pa.table(arrays).to_reader(),
    "stream": lambda arrays: BareStream(pa.table(arrays)),
    "pandas": lambda arrays: pd.DataFrame(arrays, copy=False),
    "pandas-arrow": lambda arrays: pa.table(arrays).to_pandas(types_mapper=pd.ArrowDtype),
}


def study():
    rng = noise()
    x, a = rng.normal(size=ROWS), rng.integers(2, size=ROWS)
    return {
        "a": a,
        "y": a * np.where(x > 1, -1, 0.3) + rng.normal(size=ROWS),
        "x": x,
        "single": np.where(rng.random(ROWS) < 0.1, np.nan, rng.random(ROWS)).astype(np.float32),
        "count": rng.integers(9, size=ROWS),
        "w": 1 + rng.random(ROWS),
        "e": rng.uniform(0.49, 0.51, ROWS),
        "site": np.zeros(ROWS, np.int64),
    }


def answers(fitted):
    tables = fitted.scores(), fitted.breakdown(), fitted.verdict(), fitted.profile(0.5)
    return [to_polars(table) for table in tables]


@pytest.mark.parametrize("options", [{}, {"weights": "w", "propensity": "e", "by": "site"}])
@pytest.mark.parametrize("kind", SHARING)
def test_the_arrays_behind_a_frame(kind, options):
    arrays = study()
    fitted = fit(SHARING[kind](arrays), **options)
    for array in arrays.values():
        array[:] = array[::-1].copy()
    for table, expected in zip(
        answers(fitted), answers(fit(SHARING[kind](study()), **options)), strict=True
    ):
        assert_frame_equal(table, expected)


def test_the_array_behind_an_index(frame):
    labels = np.arange(frame.height) * 2
    fitted = fit(frame.to_pandas().set_axis(pd.Index(labels, copy=False)))
    labels += 1
    assert fitted.scores().index.tolist() == list(range(0, 2 * frame.height, 2))


def test_a_learner_that_is_needed_again(frame):
    """The models of the variance are fitted only when a bound asks for them."""
    learners = [make_pipeline(Ridge()) for _ in range(2)]
    fits = [fit(frame, learner=learner) for learner in learners]
    learners[0].set_params(ridge__alpha=1e9)
    assert_frame_equal(*(own.cvar_bounds(bounds="lower_variance") for own in fits))


def test_a_call_that_keeps_no_rows_copies_none(frame, monkeypatch):
    monkeypatch.setattr(reading, "_copied", lambda _: pytest.fail("The rows were copied."))
    assert bounds(frame).height
