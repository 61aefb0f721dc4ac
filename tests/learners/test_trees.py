"""The compiled trees, beside scikit-learn's."""

import numpy as np
import polars as pl
import pytest
from sklearn.ensemble import HistGradientBoostingRegressor

from tests.support.inputs import fit, noise

SHAPES = {
    "step": lambda x, level: 2.0 * (x[:, 0] > 0.5),
    "interaction": lambda x, level: x[:, 0] * x[:, 1],
    "wave": lambda x, level: np.sin(3 * x[:, 2]),
    "levels": lambda x, level: (level % 3 == 0) * (1 + x[:, 1]),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_they_predict_about_as_well_as_scikit_learns(shape):
    rng, count = noise(), 10_000
    x, level = rng.normal(size=(count, 4)), rng.integers(12, size=count)
    truth = SHAPES[shape](x, level)
    frame = pl.from_numpy(x).with_columns(
        level=np.char.add("l", level.astype(str)),
        a=rng.integers(2, size=count),
        y=truth + rng.normal(size=count),
    )

    def missed(learner):
        scores = fit(frame, cate=0, outcome_learner=learner).scores()
        return (scores["mu0"] - truth).var() / truth.var()

    rival = missed(HistGradientBoostingRegressor(max_leaf_nodes=12, early_stopping=True))
    assert missed("boosting") < rival + 0.05 < 0.3
