import datetime as dt
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import tecvar_frames
from tecvar_frames import Rule, TecvarError
from tests.storage import frozen
from tests.support.engines import OPTIONAL
from tests.support.inputs import fit, noise, put
from tests.support.sources import to_dask
from tests.support.studies import pocket

FRAME = pocket(0, 4_000)
TEXT = """"plan" = 'free' AND "tenure" <= 30"""
INSIDE = ((FRAME["plan"] == "free") & (FRAME["tenure"] <= 30)).to_list()
RELEASED = Path(frozen.__file__).parent / "version_1"


@pytest.fixture(scope="module")
def fitted():
    return fit(FRAME)


def cycled(values, dtype=None):
    return pl.Series(values, dtype=dtype).gather(noise().integers(len(values), size=FRAME.height))


def test_a_mask_comes_in_the_kind_of_its_frame(fitted, kind, convert):
    data = convert(FRAME.select("tenure", "plan"))
    mask = fitted.rule(TEXT).mask(data)
    kinds = {"polars": pl.Series, "lazy": pl.Expr, "pandas": pd.Series, "pandas-arrow": pd.Series}
    assert isinstance(mask, kinds.get(kind, pa.BooleanArray))
    if kind == "lazy":
        mask = data.select(mask).collect().to_series()
    assert np.asarray(mask).tolist() == INSIDE


def test_pandas_and_dask_keep_their_index(fitted):
    rule, table = fitted.rule(TEXT), FRAME.to_pandas().set_axis(np.arange(FRAME.height)[::-1] // 2)
    assert rule.mask(table).index.equals(table.index)
    shuffled = to_dask(FRAME).sort_values("other")
    assert sorted(shuffled[rule.mask(shuffled)].compute().index) == np.flatnonzero(INSIDE).tolist()


def test_two_rules_in_one_lazy_query_keep_their_own_rows(fitted):
    lazy = FRAME.lazy()
    free, pro = (fitted.rule(f"plan = '{plan}'").mask(lazy) for plan in ("free", "pro"))
    rest = lazy.select(FRAME.columns[::-1]).filter(~free, ~pro).collect(engine="streaming")
    assert rest["plan"].to_list() == ["basic"] * (FRAME["plan"] == "basic").sum()


def test_no_rows_give_an_empty_mask(fitted):
    assert fitted.rule(TEXT).mask(FRAME.clear()).dtype == pl.Boolean


def test_every_segment_in_a_table_has_the_rows_that_it_states():
    table = FRAME.to_pandas().assign(
        band=lambda rows: pd.cut(rows["tenure"], [0, 10, 30, 100]),
        month=lambda rows: pd.PeriodIndex.from_ordinals(660 + rows["tenure"] // 6, freq="M"),
    )
    fitted = fit(table.drop(columns="tenure"))
    segments = fitted.segments(30)
    assert all(segments["segment"].str.contains(name).any() for name in ("band", "month"))
    assert [fitted.rule(text).mask(table).sum() for text in segments["segment"]] == [*segments["n"]]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (TEXT, "plan is free and tenure is at most 30"),
        (
            f'({TEXT}) OR "other" IS NULL',
            "plan is free and tenure is at most 30, or other is missing",
        ),
        ("plan <> 'free' AND plan <> 'pro' AND plan <> 'x'", "plan is not free, pro or x"),
        (""""other" > 0.25 AND "other" <> CAST('NaN' AS DOUBLE)""", "other is above 0.25"),
        ("plan IN ('free', 'pro')", "plan is free or pro"),
        (f"tenure NOT IN {tuple(range(20))}", "tenure is not 0, 1, 2, 3, 4 or any of 15 others"),
        ("tenure <= 47 AND tenure > 40", "tenure is above 40 and at most 47"),
        ("tenure BETWEEN 40 AND 47", "tenure is at least 40 and at most 47"),
        ("day < '2026-03-02' AND paid", "day is before 2026-03-02 and paid is true"),
        ("member > 0.5", "member is yes"),
        ("day > DATE '2026-03-02'", "day is after 2026-03-02"),
        ("paid = FALSE OR tenure = 3", "paid is false or tenure is 3"),
    ],
)
def test_in_words(text, words):
    days = [dt.date(2026, 3, day) for day in (1, 5)]
    frame = put(FRAME, member=cycled(["yes", "no"]), day=cycled(days), paid=cycled([True, False]))
    assert str(fit(frame).rule(text)) == words


@pytest.mark.parametrize("options", [{"effect_covariates": ["other"]}, {"by": "plan"}])
def test_a_file_without_rows_has_rules_on_every_covariate(options, tmp_path):
    loaded = tecvar_frames.load(fit(FRAME, **options).save(tmp_path / "fit", rows=False))
    assert loaded.rule("tenure <= 30").mask(FRAME).sum() == (FRAME["tenure"] <= 30).sum()


def test_a_fit_with_no_effect_model_has_rules_and_they_can_be_pickled():
    rule = pickle.loads(pickle.dumps(fit(FRAME, cate="other").rule(TEXT)))
    assert isinstance(rule, Rule)
    assert rule.mask(FRAME).to_list() == INSIDE


def test_a_rule_that_an_earlier_release_pickled_still_works():
    """The file holds `fit(FRAME).rule(TEXT)`, and never changes."""
    rule = pickle.loads((Path(__file__).parent / "rule_of_0_2_0.pickle").read_bytes())
    assert rule.mask(FRAME).to_list() == INSIDE
    assert rule.sql("postgres") == fit(FRAME).rule(TEXT).sql("postgres")


def test_a_file_without_rows_holds_no_rare_spelling_and_no_extreme(tmp_path):
    frame = put(FRAME, paid=cycled(["$5.25", "$7.50"]).scatter(0, "$31,337.42"))
    frame = put(frame, plan=FRAME["plan"].clone().scatter(1, " ann@example.com"))

    def held(rows):
        with zipfile.ZipFile(fit(frame).save(tmp_path / "fit", rows=rows)) as file:
            content = b"".join(map(file.read, file.namelist()))
        return [secret in content for secret in (b"337.42", b"ann@example")]

    assert (held(rows=True), held(rows=False)) == ([True, True], [False, False])


@pytest.mark.parametrize(
    ("text", "values", "inside"),
    [
        ('"z" > 0.5', ["yes", "no", "NA"], ["yes"]),
        ('"z" IS NULL', ["yes", "no", "NA"], ["NA"]),
        ("""NULLIF(TRIM(CAST("z" AS VARCHAR)), '') <> 'a'""", ["a", "a\t", "b ", ""], ["b "]),
        (
            """"z" <= TIMESTAMP '2026-03-13 00:00:00'""",
            ["13/03/2026", "01/04/2026"],
            ["13/03/2026"],
        ),
        ("""CAST("z" AS TIME) > TIME '25:00:00'""", ["9:30", "36:00:00"], ["36:00:00"]),
    ],
)
def test_a_text_that_describes_decoded_values_is_still_read(start_engine, text, values, inside):
    """The first releases wrote these."""
    frame, engine = put(FRAME, z=cycled(values)), start_engine("sqlite")
    rule, expected = fit(frame).rule(text), frame["z"].is_in(inside).arg_true().to_list()
    engine.load(frame)
    assert rule.mask(frame).arg_true().to_list() == expected
    assert engine.select([rule.sql("sqlite")]) == [expected]


@pytest.mark.parametrize("name", ["whole", "models"])
def test_a_file_of_the_first_format(start_engine, name):
    loaded, frame = tecvar_frames.load(RELEASED / f"{name}.tecvar"), frozen.study()
    engine = start_engine("sqlite")
    engine.load(frame)
    inside = (frame["plan"] == "free") & (frame["tenure"] <= 30)
    assert engine.select([loaded.rule(TEXT).sql("sqlite")]) == [inside.arg_true().to_list()]
    cheap = loaded.rule('"paid" <= 999.995')
    assert cheap.mask(frame).to_list() == ["," not in amount for amount in frame["paid"]]
    with pytest.raises(TecvarError, match=r"'paid'.*earlier release.*Fit again"):
        cheap.sql("sqlite")


@pytest.mark.parametrize(
    ("fitted_as", "given_as"), [(pl.Float32, pl.Float64), (pl.Float64, pl.Float32)]
)
def test_a_cut_keeps_its_side_in_the_other_precision(fitted_as, given_as):
    values = [0.1, 0.7, 0.9]
    fitted, new = fit(put(FRAME, z=cycled(values, fitted_as))), pl.Series("z", values, given_as)
    assert [fitted.rule(f"z <= {cut}").mask(new.to_frame()).sum() for cut in values] == [1, 2, 3]


@pytest.mark.parametrize(
    ("dialect", "stored"),
    [
        pytest.param(dialect, stored, marks=OPTIONAL)
        for dialect in ("postgres", "mysql")
        for stored in ("FLOAT4", "CHAR(5)")
    ],
)
def test_rows_that_a_driver_changed_on_their_way_out(start_engine, dialect, stored):
    """Single precision arrives as the nearest short double, and a CHAR may arrive padded."""
    engine, values = start_engine(dialect), ["0.1", "0.7", "0.9"]
    engine.run("DROP TABLE IF EXISTS t")
    engine.run(f"CREATE TABLE t (place INT, z {stored})")
    engine.fill(pl.DataFrame({"place": range(3), "z": values}))
    fetched = [value for (value,) in engine.run("SELECT z FROM t ORDER BY place")]
    fitted = fit(put(FRAME, z=cycled(fetched)))
    found = engine.select([fitted.rule(f"z <= {cut}").sql(dialect) for cut in values])
    assert found == [[0], [0, 1], [0, 1, 2]]


@pytest.mark.parametrize("dialect", ["duckdb", pytest.param("postgres", marks=OPTIONAL)])
def test_nan_is_a_gap_though_the_study_had_none(fitted, start_engine, dialect):
    engine = start_engine(dialect)
    engine.load(pl.DataFrame({"other": [float("nan"), float("inf"), None, -1.0]}))
    rules = [fitted.rule(text).sql(dialect) for text in ("other > 0", "other IS NULL")]
    assert engine.select(rules) == [[1], [0, 2]]


def test_an_expression_is_computed_for_a_mask_and_refused_in_sql():
    rule = fit(FRAME, covariates=[pl.col("tenure") / 10]).rule('"tenure" <= 3')
    assert rule.mask(FRAME).to_list() == (FRAME["tenure"] <= 30).to_list()
    with pytest.raises(TecvarError, match=r"'tenure'.*expression.*in the query"):
        rule.sql("duckdb")


@pytest.mark.parametrize(
    ("name", "label", "dialect", "cause"),
    [
        ("Plan", "a", "duckdb", "only in case"),
        ("${x}", "a", "spark", "Rename"),
        ("z", "a\0b", "postgres", "NUL"),
        ("z", "a", "postgresql", "Did you mean 'postgres'"),
        ("z", "a", "mariadb", "Use 'mysql'"),
    ],
)
def test_what_an_engine_would_misread_is_refused(name, label, dialect, cause):
    rule = fit(put(FRAME, **{name: cycled([label, "b"])})).rule(f""""{name}" = '{label}'""")
    with pytest.raises(TecvarError, match=cause):
        rule.sql(dialect)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "names no group"),
        (float("nan"), "names no group"),
        (pl.Series([TEXT]), r"\.item\(\)"),
        ("", "at its end"),
        (f"NOT ({TEXT})", "negate the rule"),
        (f"{TEXT}; DROP TABLE t", "at '; DROP"),
        ("NOT tenure > 3", "negate the rule"),
        ("tenure + 1 > 3", r"at '\+ 1 > 3'. Compare a covariate with a value"),
        ("abs(other) > 3", "at 'abs"),
        ("tenure", "at its end"),
        ('plan = "free"', "labels and dates single"),
        ("tenure > DATE '2026-13-01'", "Write a date as"),
        ("tenur <= 3", "Did you mean 'tenure'"),
        ("plan > 'free'", "no order"),
        ("plan = 3", "single quotes"),
        ("tenure = 'free'", "holds no text"),
        ("tenure <= DATE '2026-01-01'", "no dates"),
    ],
)
def test_other_text_is_refused(fitted, text, message):
    with pytest.raises(TecvarError, match=message):
        fitted.rule(text)
