import itertools

import numpy as np
import polars as pl
import pytest

import tecvar_frames
from tecvar_frames import TecvarError
from tests.support.inputs import ROWS, bounds, fit, put, small_samples, trial

pytestmark = small_samples


def test_the_error_is_a_value_error():
    assert issubclass(TecvarError, ValueError)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome": "yy"}, r"no column 'yy' \(outcome\). Did you mean 'y'"),
        ({"covariates": ["regoin"]}, "Did you mean 'region'"),
        ({"cluster": "school"}, r"no column 'school' \(cluster\). Choose from 'x0'"),
        ({"covariates": ["x0", "x0"]}, "duplicate names: 'x0'"),
        ({"covariates": ["x0", "y"]}, "'y' is given two roles, outcome and covariates"),
        ({"outcome": "a"}, "'a' is given two roles, treatment and outcome"),
        ({"by": "region", "cluster": "region"}, "two roles"),
        ({"covariates": ["x0"], "effect_covariates": ["x1"]}, "among the covariates.*'x1'"),
        ({"cluster": ["region", "x0"]}, "must be one column.*concat_str"),
        ({"weights": np.ones(ROWS)}, "not its values"),
        ({"outcome": trial()["y"]}, "not its values"),
        ({"covariates": trial().select("x0")}, "not its values"),
        ({"alphas": 10}, r"alphas must lie in \(0, 1\].*For 10%, pass 0.1"),
        ({"alphas": [0, 0.5]}, "alphas must lie in"),
        ({"alphas": float("nan")}, "finite number"),
        ({"alphas": "0.1"}, "finite number"),
        ({"alphas": []}, "alphas is empty"),
        ({"alphas": np.linspace(0.1, 1, 2_001)}, "limit of 2,000"),
        ({"rho": itertools.repeat(0)}, "limit of 100"),
        ({"alpha": 0.1}, "Unknown option 'alpha'.*Did you mean 'alphas'"),
        ({"randomised": True}, "Did you mean 'randomized'"),
        ({"bounds": "uper"}, "Unknown bound 'uper'. Did you mean 'upper'"),
        ({"bounds": "lower_range"}, "needs residual_range"),
        ({"level": 95}, "For 95%, pass 0.95"),
        ({"propensity": 0}, "strictly between 0 and 1"),
        ({"propensity": 1.0}, "strictly between 0 and 1"),
        ({"mu0": 0}, "mu0 and mu1 go together"),
        ({"cate": float("nan")}, "cate is nan"),
        ({"folds": 2}, "at least 3 folds"),
        ({"folds": 2.5}, "whole number"),
        ({"repeats": 101}, "from 1 to 100"),
        ({"seed": None}, "seed must be a whole number"),
        ({"randomized": "no"}, "True or False"),
        ({"missing": "ignore"}, "Choose from 'raise', 'drop'"),
        ({"control": 1, "treated": True}, "same arm twice"),
        ({"treated": []}, "empty list"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_errors_that_need_no_data_come_at_the_call(frame, options, message):
    with pytest.raises(TecvarError, match=message):
        frame.lazy().tecvar.cvar_bounds(**{"treatment": "a", "outcome": "y", **options})


def test_an_option_of_the_other_step_is_unknown(frame):
    with pytest.raises(TecvarError, match="Unknown option 'alphas'"):
        fit(frame, alphas=0.1)
    with pytest.raises(TecvarError, match="Unknown option 'seed'"):
        fit(frame).cvar_bounds(seed=1)


@pytest.mark.parametrize(
    ("role", "values", "message"),
    [
        ("weights", [1, -1], "150 values that are negative"),
        ("weights", [1, None], "150 null"),
        ("weights", [0, 0], "is zero in every row"),
        ("weights", [1, 1e308], "Rescale"),
        ("propensity", [0.5, 0.0], "not strictly between 0 and 1"),
        ("propensity", [0.5, 1.0], "not strictly between 0 and 1"),
        ("propensity", [0.5, 1e-200], "not strictly between 0 and 1"),
        ("policy", [0, 2], "neither 0 nor 1"),
        ("cate", [0, float("inf")], "infinite"),
        ("cate", [0, 1e200], "Rescale"),
        ("residual_variance", [1, -1], "negative"),
    ],
)
def test_bad_values_name_their_column_and_role(frame, role, values, message):
    column = pl.Series(values * (ROWS // 2), dtype=pl.Float64, strict=False)
    with pytest.raises(TecvarError, match=rf"'z' \({role}\).*{message}"):
        bounds(put(frame, z=column), **{role: "z"})


def test_too_few_rows_or_clusters(frame):
    with pytest.raises(TecvarError, match=r"Too few rows.*5 folds. Use fewer folds"):
        bounds(frame.head(12))
    with pytest.raises(TecvarError, match=r"Too few clusters: 3 treated and 3 control.*5 folds"):
        bounds(frame, cluster="region")


def test_an_empty_frame(convert, frame):
    with pytest.raises(TecvarError, match="frame is empty"):
        bounds(convert(frame.clear()))


def test_a_frame_with_no_columns():
    with pytest.raises(TecvarError, match="no columns at all"):
        bounds(pl.DataFrame())


def test_a_file_read_with_the_wrong_separator(frame):
    with pytest.raises(TecvarError, match="again with ';' as the separator"):
        bounds(pl.read_csv(frame.write_csv(separator=";").encode()))


def test_a_file_with_a_title_above_its_header(frame):
    with pytest.raises(TecvarError, match="title above its header"):
        bounds(pl.read_csv(f"Report,,,,,,\n{frame.write_csv()}".encode()))


def test_too_many_groups_folds_or_columns():
    data = trial(1_001)
    with pytest.raises(TecvarError, match=r"by='x0' makes.*the limit is 1,000"):
        bounds(data, by="x0")
    with pytest.raises(TecvarError, match=r"'x0' has more values than the limit of 100"):
        bounds(data, folds="x0")
    wide = pl.LazyFrame(schema=dict.fromkeys(["a", "y", *map(str, range(2_001))], pl.Int8))
    with pytest.raises(TecvarError, match=r"2,001 covariates.*limit"):
        tecvar_frames.cvar_bounds(wide, "a", "y")
