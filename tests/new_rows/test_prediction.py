import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from sklearn.linear_model import LinearRegression

from tecvar_frames import TecvarError
from tests.support.inputs import fit, noise, to_polars
from tests.support.sources import to_dask
from tests.support.studies import pocket, trial

FRAME, NEW = pocket(0, 4_000), pocket(1, 3_000).drop("a", "y")


@pytest.fixture(scope="module")
def fitted():
    return fit(FRAME, learner="auto")


def test_it_is_the_mean_of_the_folds_models():
    frame = trial(0, 1_000)
    fitted, new = fit(frame, cate_learner=LinearRegression()), trial(1, 50).drop("a", "y")
    expected = []
    for _, rows in frame.hstack(fitted.scores()).group_by("fold"):
        line = LinearRegression().fit(rows.select(new.columns).to_numpy(), rows["cate"])
        expected.append(line.predict(new.to_numpy()))
    np.testing.assert_allclose(fitted.predict(new)["cate"], np.mean(expected, axis=0), atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"cate_method": "t"}, {"higher_is_better": False}])
def test_it_finds_the_true_effect_as_a_benefit(options):
    new, sign = trial(1, 500), 1 if options.get("higher_is_better", True) else -1
    found = fit(trial(0, 20_000), **options).predict(new)["cate"]
    assert (found - sign * (0.3 + 0.5 * new["x0"])).abs().mean() < 0.05


def test_every_source_with_columns_in_any_order(fitted, any_source):
    data = any_source(NEW.select("other", pl.lit("spare").alias("spare"), "plan", "tenure"))
    assert_frame_equal(to_polars(fitted.predict(data)), fitted.predict(NEW))


def test_a_row_does_not_depend_on_the_others(fitted):
    whole = fitted.predict(NEW)
    assert whole.columns == ["cate"]
    for rows in (slice(7, 8), slice(0, 0), slice(None, None, -1)):
        assert_frame_equal(fitted.predict(NEW[rows]), whole[rows])


def test_pandas_and_dask_keep_their_index(fitted):
    table = NEW.to_pandas().set_axis([f"u{i}" for i in range(NEW.height)])
    assert fitted.predict(table).index.equals(table.index)
    shuffled = to_dask(NEW).sort_values("other")
    found = fitted.predict(shuffled).compute()["cate"].sort_index()
    np.testing.assert_allclose(found, fitted.predict(NEW)["cate"])


def test_lazy_frames_stay_lazy(fitted):
    read = []

    def watch(batch):
        read.append(batch.height)
        return batch

    result = fitted.predict(NEW.lazy().map_batches(watch, streamable=True))
    assert result.collect_schema() == {"cate": pl.Float64}
    assert not read
    spared = result.filter(pl.col("cate") < 0).collect(engine="streaming")
    assert_frame_equal(spared, fitted.predict(NEW).filter(pl.col("cate") < 0))
    assert hasattr(fitted.predict(to_dask(NEW)), "dask")


def test_two_fits_in_one_query_keep_their_own_predictions(fitted):
    fits, lazy = [fitted, fit(FRAME)], NEW.lazy()
    together = pl.concat([item.predict(lazy) for item in fits]).collect()
    assert_frame_equal(together, pl.concat([item.predict(NEW) for item in fits]))


def test_text_is_decoded_as_in_training_whatever_the_new_rows_could_prove():
    rng, count = noise(), 2_000
    amount, day, a = rng.integers(1_000, 3_000, count), rng.integers(28, size=count), FRAME["a"]
    dates = [dt.date(2026, 3, 1) + dt.timedelta(int(step)) for step in day]
    plain = pl.DataFrame({"amount": amount * 1.0, "day": dates, "a": a[:count]})
    plain = plain.with_columns(y=pl.col("a") * (amount / 500 + day / 10) + rng.normal(size=count))
    spelt = plain.with_columns(
        pl.Series("amount", [f"{value:,.2f}" for value in amount]),
        pl.col("day").dt.strftime("%d/%m/%Y"),
    )
    ambiguous = pl.DataFrame({"amount": ["2,500"], "day": ["04/03/2026"]})
    meant = pl.DataFrame({"amount": [2_500.0], "day": [dt.date(2026, 3, 4)]})
    assert_frame_equal(fit(spelt).predict(ambiguous), fit(plain).predict(meant))


def test_unseen_levels_and_gaps_get_a_prediction(fitted):
    odd = pl.DataFrame({"tenure": [5, None, 5], "plan": ["gold", None, " free "], "other": None})
    found = fitted.predict(odd)["cate"]
    assert found.is_finite().all()
    assert found[2] == fitted.predict(odd.with_columns(plan=pl.lit("free")))["cate"][2] < -0.5


def test_only_the_effect_covariates_are_needed():
    fitted = fit(FRAME, effect_covariates=["plan"])
    assert fitted.predict(NEW.select("plan"))["cate"].n_unique() <= 3


def test_each_group_has_its_model_and_an_unseen_one_gets_null(any_scale):
    fitted = fit(any_scale(FRAME.filter(pl.col("plan") != "pro")), by="plan")
    found = NEW.hstack(fitted.predict(NEW))
    assert found["cate"].is_null().equals(found["plan"] == "pro", check_names=False)
    means = dict(found.group_by("plan").agg(pl.col("cate").mean()).rows())
    assert (means["free"], means["basic"]) == pytest.approx((-0.45, 0.3), abs=0.2)


@pytest.mark.parametrize("source", [pl.DataFrame.lazy, pl.DataFrame.to_pandas, to_dask])
def test_several_outcomes_give_a_block_each(source):
    frame = FRAME.with_columns(z=-pl.col("y"))
    found = to_polars(fit(frame, outcome=["y", "z"]).predict(source(NEW)))
    assert found["outcome"].to_list() == ["y"] * NEW.height + ["z"] * NEW.height
    alone = fit(frame, outcome="z", covariates=NEW.columns).predict(NEW)
    assert_frame_equal(found[NEW.height :].select("cate"), alone)


@pytest.mark.parametrize("source", [pl.DataFrame.lazy, pl.DataFrame.to_pandas])
def test_a_missing_or_retyped_column_is_named(fitted, source):
    with pytest.raises(TecvarError, match="tenure"):
        fitted.predict(source(NEW.drop("tenure")))
    with pytest.raises(TecvarError, match=r"'plan' held text.*numbers"):
        fitted.predict(source(NEW.with_columns(plan=1)))
    with pytest.raises(TecvarError, match=r"'tenure' held numbers.*text"):
        fitted.predict(source(NEW.with_columns(pl.col("tenure").cast(pl.String))))


def test_one_row_as_a_series_is_refused(fitted):
    with pytest.raises(TecvarError, match="iloc"):
        fitted.predict(NEW.to_pandas().iloc[0])


def test_an_expression_across_rows_and_a_supplied_cate_cannot_predict():
    with pytest.raises(TecvarError, match="depends on other rows"):
        fit(FRAME, covariates=[pl.col("other").rank()]).predict(NEW)
    with pytest.raises(TecvarError, match="no CATE model"):
        fit(FRAME, cate="other").predict(NEW)


def test_pandas_labels_that_are_not_text():
    table = pd.DataFrame(trial(0, 500).to_numpy())
    assert len(fit(table, 3, 4).predict(table[[2, 1, 0]])) == 500
