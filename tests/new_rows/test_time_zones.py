"""New rows whose times have lost or gained a zone. Any other warning fails a test."""

import datetime as dt
import re

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import tecvar_frames
from tecvar_frames import TecvarWarning
from tests.support.inputs import fit, noise, to_polars
from tests.support.sources import to_dask

ROWS, TOKYO, TIME = 2_000, "Asia/Tokyo", pl.col("joined")
HOURS, ARM = noise().integers(240, size=ROWS), np.arange(ROWS) % 2
LOCAL = pl.DataFrame(
    {
        "joined": [dt.datetime(2026, 3, 1) + dt.timedelta(hours=int(hour)) for hour in HOURS],
        "a": ARM,
        "y": ARM * HOURS / 100 + noise(2).normal(size=ROWS),
    }
)
ZONED = LOCAL.with_columns(TIME.dt.replace_time_zone(TOKYO))
IN_UTC = ZONED.with_columns(TIME.dt.convert_time_zone("UTC"))
LOCAL_TEXT = LOCAL.with_columns(TIME.dt.strftime("%Y-%m-%d %H:%M:%S"))
ZONED_TEXT = ZONED.with_columns(TIME.dt.strftime("%Y-%m-%dT%H:%M:%S%:z"))
RULE = "joined < '2026-03-05'"
LOST, GAINED = "'joined' had a time zone.*now has none", "'joined' had no time zone.*now has one"


def warning_of(call, frame, message):
    with pytest.warns(TecvarWarning, match=message) as caught:
        call(frame)
    assert [warning.filename for warning in caught] == [__file__]
    return str(caught[0].message)


@pytest.mark.parametrize("rows", [True, False])
@pytest.mark.parametrize(
    ("study", "new", "message"),
    [
        (ZONED, LOCAL, LOST),
        (ZONED, LOCAL.with_columns(TIME.dt.date()), LOST),
        (ZONED_TEXT, LOCAL, LOST),
        (ZONED_TEXT, LOCAL_TEXT, LOST),
        (LOCAL, ZONED, GAINED),
        (LOCAL.with_columns(TIME.dt.date()), ZONED, GAINED),
        (LOCAL_TEXT, ZONED, GAINED),
        (LOCAL_TEXT, ZONED_TEXT, GAINED),
    ],
)
def test_the_column_is_named(study, new, message, rows, tmp_path):
    fitted = tecvar_frames.load(fit(study).save(tmp_path / "fit", rows=rows))
    for call in (fitted.predict, fitted.rule(RULE).mask):
        call(study)
        warning_of(call, new, message)


def test_every_source_warns_at_the_call(convert):
    fitted = fit(ZONED)
    for call in (fitted.predict, fitted.rule(RULE).mask):
        for source in (convert, to_dask):
            warning_of(call, source(LOCAL), LOST)


@pytest.mark.parametrize("study", [ZONED, ZONED_TEXT])
def test_the_same_instants_in_another_zone_are_the_same_rows(study):
    rule = fit(study).rule(RULE)
    assert rule.mask(IN_UTC).equals(rule.mask(study))


@pytest.mark.parametrize(
    ("study", "new", "options"),
    [
        (ZONED, LOCAL, {}),
        (LOCAL, ZONED, {}),
        (ZONED, LOCAL, {"covariates": [TIME.dt.epoch("s")]}),
        (ZONED, IN_UTC, {"covariates": [TIME.dt.day()]}),
        (ZONED, IN_UTC, {"covariates": [], "by": TIME.dt.day() > 5}),
        (ZONED, LOCAL, {"covariates": [], "by": TIME.dt.truncate("1mo")}),
    ],
)
def test_the_first_fix_restores_the_predictions(study, new, options):
    fitted = fit(study, **options)
    with pytest.warns(TecvarWarning, match="'joined'") as caught:
        assert not fitted.predict(new).equals(fitted.predict(study))
    [message] = [str(warning.message) for warning in caught if "zone" in str(warning.message)]
    in_pandas, in_polars = re.search(
        r"(\.dt\S+) in pandas or (\.dt\S+) in Polars", message
    ).groups()
    table = new.to_pandas()
    table["joined"] = eval(f"column{in_pandas}", {"column": table["joined"]})
    for fixed in (table, new.with_columns(eval(f"column{in_polars}", {"column": TIME}))):
        assert_frame_equal(to_polars(fitted.predict(fixed)), fitted.predict(study))


def test_a_rule_on_another_column_does_not_warn():
    fitted = fit(ZONED.with_columns(x=noise(3).normal(size=ROWS)))
    assert fitted.rule("x > 0").mask(LOCAL.with_columns(x=1)).all()


def test_a_saved_fit_knows_the_zone_that_its_expression_read(tmp_path):
    fitted = fit(ZONED, covariates=[TIME.dt.day()])
    loaded = tecvar_frames.load(fitted.save(tmp_path / "fit", rows=False))
    warning_of(loaded.predict, IN_UTC, "zone UTC, but the expression .* in Asia/Tokyo")


def test_a_category_of_times():
    def as_category(frame):
        return frame.to_pandas().astype({"joined": "category"})

    days = ZONED.with_columns(TIME.dt.truncate("1d"))
    rule = fit(as_category(days)).rule("joined = '2026-03-02 00:00+09:00'")
    in_utc = as_category(days.with_columns(TIME.dt.convert_time_zone("UTC")))
    assert rule.mask(in_utc).tolist() == (HOURS // 24 == 1).tolist()
    warning_of(
        rule.mask, as_category(days.head(4).with_columns(TIME.dt.replace_time_zone(None))), LOST
    )


def test_what_has_not_changed_draws_no_warning():
    mixed = pl.concat([ZONED_TEXT.head(1_500), LOCAL_TEXT.tail(500)])
    assert fit(mixed).predict(mixed.tail(100)).height == 100
    renamed = IN_UTC.with_columns(TIME.dt.convert_time_zone("Etc/UTC"))
    assert fit(IN_UTC, covariates=[TIME.dt.day()]).predict(renamed).height == ROWS
