import polars as pl
import polars.selectors as cs
import pytest
from polars.io.plugins import register_io_source
from polars.testing import assert_frame_equal

from tecvar_frames import TecvarError, TecvarWarning
from tests.support.inputs import ASKED, QUICK, assert_same, bounds, noise, put, small_samples, trial

pytestmark = small_samples


def watched(frame):
    """A LazyFrame, and a list of the columns that each reading of it asked for."""
    readings = []

    def scan(columns, predicate, *_):
        readings.append(set(columns or frame.columns))
        yield (frame if predicate is None else frame.filter(predicate)).select(columns or pl.all())

    return register_io_source(scan, schema=frame.schema), readings


def plan(lazy, treatment="a", outcome="y", **options):
    return lazy.tecvar.cvar_bounds(treatment, outcome, **ASKED, **QUICK, **options)


@pytest.mark.parametrize(
    "covariates", [["x0", "x1"], cs.matches("x[01]"), cs.matches("x[01]") * 2], ids=str
)
def test_nothing_is_read_before_collect_and_then_only_the_columns_in_use(frame, covariates):
    lazy, readings = watched(frame.rename({"region": "colour"}))
    result = plan(lazy, covariates=covariates)
    result.collect_schema(), result.explain()
    assert readings == []
    result.collect()
    assert readings == [{"a", "y", "x0", "x1"}]


@pytest.mark.parametrize(
    ("outcome", "options", "keys"),
    [
        ("y", {"control": "A", "treated": "B"}, []),
        (["y"], {"control": "A", "treated": "B", "by": "region"}, ["region", "outcome"]),
        ("y", {"control": "A", "treated": ["B", "C"]}, ["arm"]),
        (
            ["y", pl.col("y").gt(0).alias("won")],
            {"control": "A", "treated": ["C"], "by": [pl.col("x3").gt(0).alias("high")]},
            ["high", "outcome", "arm"],
        ),
    ],
)
def test_the_declared_schema_is_the_collected_one(outcome, options, keys):
    frame = put(trial(600), a=noise().choice(["A", "B", "C"], 600))
    result = plan(frame.lazy(), outcome=outcome, **options)
    collected = result.collect()
    assert result.collect_schema() == collected.schema
    assert collected.columns[: len(keys) + 1] == [*keys, "alpha"]
    assert_frame_equal(collected, bounds(frame, outcome=outcome, **options))


@pytest.mark.parametrize(
    "then",
    [
        lambda result: result.filter(pl.col("bound") == "upper", pl.col("region") == "west"),
        lambda result: result.select("ci_high", "region"),
        lambda result: result.select(pl.len()),
        lambda result: result.slice(3, 2),
        lambda result: result.group_by("region").agg(pl.col("n").max()).sort("region"),
        lambda result: result.join(result, on=["region", "alpha", "bound"], maintain_order="left"),
    ],
)
@pytest.mark.parametrize("engine", ["in-memory", "streaming"])
def test_later_steps_act_on_the_result_and_not_on_the_data(frame, then, engine):
    options = {"by": "region"}
    lazy = then(plan(frame.lazy(), **options)).collect(engine=engine)
    assert_frame_equal(lazy, then(bounds(frame, **options)))


def test_earlier_steps_act_on_the_data(tmp_path, frame):
    frame.write_parquet(tmp_path / "trial.parquet")
    lazy = pl.scan_parquet(tmp_path / "*.parquet").filter(pl.col("x3") > -1)
    plan(lazy).sink_parquet(tmp_path / "result")
    assert_same(pl.read_parquet(tmp_path / "result"), bounds(frame.filter(pl.col("x3") > -1)))


def test_errors_and_warnings_from_the_data_come_at_collect_with_their_own_types(frame):
    one_arm = plan(frame.lazy().filter(a=1))
    with pytest.raises(TecvarError, match="only one arm"):
        one_arm.collect()
    with_ids = plan(frame.lazy().with_columns(id=pl.format("u{}", pl.int_range(pl.len()))))
    with pytest.warns(TecvarWarning, match="'id'"):
        with_ids.collect()
