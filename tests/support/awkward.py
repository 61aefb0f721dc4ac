"""Seeded frames with every type of column under awkward names, and segments on them.

Each column is built from what its rows mean, so the right rows are known without any decoding.
"""

import datetime as dt
import operator
import warnings
from dataclasses import dataclass
from decimal import Decimal
from functools import cache

import numpy as np
import polars as pl

from tecvar_frames import RiskFit, TecvarWarning
from tecvar_frames.rules.condition import Condition, rule_columns
from tecvar_frames.rules.segment_text import any_segment_text
from tests.support.inputs import fit

ROWS = 400
_NAMES = ['the "{}"', "{} o'clock", "{}.b", "`{}`", "{} AND (x", "{}\\", "é {} %s", "{} -- ;", "{}"]
_LABELS = ["it's", 'a "b"', "x'); DROP TABLE t; --", "né\\", "\\n", "free", "Free", "frée", "a\tb"]
_LABELS += ["two\nlines", "${spark.master}", "50%", "日本", "🙂", "🙃", "NA", "' OR 'a", "?", "{}"]
_START = dt.datetime(2026, 3, 1)
_EPOCH = dt.datetime(1970, 1, 1)
_DAY = dt.timedelta(1)
_LARGEST_INTEGERS = {pl.Int16: 2**15 - 1, pl.Int32: 2**31 - 1, pl.UInt8: 255, pl.UInt16: 2**16 - 1}
_LARGEST_INTEGERS |= {pl.UInt32: 2**32 - 1, pl.UInt64: 2**50}
_RELATIONS = {
    "at most": operator.le,
    "above": operator.gt,
    "at least": operator.ge,
    "below": operator.lt,
    "is": operator.eq,
    "is not": operator.ne,
}


@dataclass(frozen=True)
class Column:
    dtype: pl.DataType
    # Each stored value with its meaning: a label, a number in decoded units, or None for a gap.
    values: list[tuple]
    # The numbers that conditions may name, if not the meanings themselves.
    cuts: list[float] | None = None


def _times(rng, dtype, stored, unit=_DAY, origin=_EPOCH):
    """Whole seconds, which are the cuts, and the moments just beside them."""
    moments = [_START + dt.timedelta(seconds=int(s)) for s in rng.integers(9, 30 * 86_400, 12)]
    near = [moment + dt.timedelta(microseconds=step) for moment in moments for step in (-1, 0, 1)]

    def meaning(moment):
        return (moment - origin) % _DAY / unit if dtype == pl.Time else (moment - origin) / unit

    return Column(dtype, [(stored(m), meaning(m)) for m in near], list(map(meaning, moments)))


def _columns(rng):
    def same(dtype, values, *more):
        return Column(dtype, [*((value, value) for value in values), *more])

    def spelt(text, numbers, *gaps):
        pairs = [(text(number), float(number)) for number in numbers]
        return Column(pl.String, pairs + [(gap, None) for gap in gaps])

    def dated(layout, days, *gaps):
        pairs = [(day.strftime(layout), (day - _EPOCH) / _DAY) for day in days]
        return Column(pl.String, pairs + [(gap, None) for gap in gaps])

    nan, tenths = (float("nan"), None), (np.arange(-9, 12) / 10).tolist()
    normal = rng.normal(size=30)
    days = [_START + step * _DAY for step in range(25)]
    moments = [day + dt.timedelta(seconds=int(rng.integers(86_400))) for day in days]
    cities = [("Zürich", "Zürich"), ("Zu\u0308rich", "Zürich"), ("Bern", "Bern"), ("Bern ", "Bern")]
    cities += [("\tBern", "Bern"), ("St\N{NBSP}Gall", "St Gall"), ("bern", "bern")]
    flags = [("yes", 1.0), ("Yes ", 1.0), ("Y", 1.0), ("no", 0.0), ("NO", 0.0), ("n/a", None)]
    middle = _START + 15 * _DAY
    return {
        "label": same(pl.String, _LABELS),
        "category": same(pl.Categorical, _LABELS),
        "enum": same(pl.Enum(["1", "2", "10"]), ["1", "2", "10"]),
        "city": Column(pl.String, [*cities, ("", None), ("  ", None)]),
        "city enum": Column(pl.Enum([stored for stored, _ in cities]), cities),
        "version": same(pl.String, ["4.1", "4.10", "4.2", "4.20"]),
        "postcode": same(pl.String, ["01234", "1234", "90210"]),
        "float_id": Column(pl.Float64, [(7.0, "7"), (12.0, "12"), (1e15, str(10**15)), nan]),
        "whole_id": Column(pl.Int64, [(n, str(n)) for n in (-3, 7, 2**60, 2**60 + 1)]),
        "flag": Column(pl.Boolean, [(True, 1.0), (False, 0.0)], [0.0, 0.5]),
        "small": same(pl.Int8, range(-3, 9)),
        **{
            str(dtype).lower(): same(dtype, range(top - 11, top + 1))
            for dtype, top in _LARGEST_INTEGERS.items()
        },
        "half": same(pl.Float16, np.array(tenths, np.float16).tolist(), nan),
        "large": Column(pl.Int64, [(2**60 + n * 100, float(2**60 + n * 100)) for n in range(12)]),
        "tenths": same(pl.Float64, tenths, nan, (-0.0, 0.0)),
        "double": same(pl.Float64, [*normal.tolist(), 0.3, 0.1 + 0.2], nan),
        "tiny": same(pl.Float64, [float(f"{x:.3f}e-25") for x in normal]),
        "huge": same(pl.Float64, [float(f"{x:.3f}e25") for x in normal]),
        "single": same(pl.Float32, tenths, nan),
        "decimal": Column(pl.Decimal(10, 2), [(Decimal(str(x)), x) for x in tenths]),
        "fine": Column(
            pl.Decimal(38, 18),
            [(Decimal(f"{x:.2f}"), round(x, 2)) for x in (normal * 1e4).tolist()],
        ),
        "date": Column(pl.Date, [(day.date(), (day - _EPOCH) / _DAY) for day in days]),
        "timestamp": _times(rng, pl.Datetime("us"), lambda moment: moment),
        "zoned": _times(rng, pl.Datetime("us", "Asia/Kolkata"), lambda m: m.replace(tzinfo=dt.UTC)),
        "milliseconds": Column(pl.Datetime("ms"), [(m, (m - _EPOCH) / _DAY) for m in moments]),
        "nanoseconds": _times(rng, pl.Datetime("ns"), lambda moment: moment),
        "time": _times(rng, pl.Time, dt.datetime.time, unit=dt.timedelta(hours=1)),
        "duration": _times(rng, pl.Duration("us"), lambda m: m - middle, origin=middle),
        "duration in nanoseconds": _times(
            rng, pl.Duration("ns"), lambda m: m - middle, origin=middle
        ),
        "yes or no": Column(pl.String, flags),
        "yes or no category": Column(pl.Categorical, flags),
        "few numbers": spelt(str, [1, 2, 10, -5, 2.5], "NA", ""),
        "many numbers": spelt(repr, normal.tolist(), "NA", "NaN", "-"),
        "few amounts": spelt("${:,.2f}".format, [5, 950.5, 1_200, 13_000]),
        "many amounts": spelt("${:,.2f}".format, range(500, 90_000, 7)),
        "iso dates": dated("%Y-%m-%d", days, "NULL", ""),
        "iso times": dated("%Y-%m-%dT%H:%M:%SZ", moments),
        "other dates": dated("%d/%m/%Y", days, "?"),
        "clock": Column(pl.String, [("9:30", 9.5), ("10:20", 10 + 1 / 3), ("36:00:00", 36.0)]),
    }


@dataclass(frozen=True)
class Case:
    text: str
    kinds: set[str]
    rows: list[int]


@dataclass(frozen=True)
class Drawn:
    frame: pl.DataFrame
    fit: RiskFit
    cases: list[Case]


def _meets(meaning, relation, value):
    if value is None:
        return (meaning is None) == (relation == "missing")
    if isinstance(value, tuple):
        return meaning is not None and (meaning in value) == (relation == "is")
    return meaning is not None and _RELATIONS[relation](meaning, value)


def _tests(rng, kind, column, meanings):
    """Every relation that a rule may put on such a column, at values that its rows have."""
    seen = sorted({meaning for meaning in meanings if meaning is not None})
    is_label = isinstance(seen[0], str)
    values = seen if is_label else column.cuts or seen[:-1]
    picks = tuple(values[pick] for pick in rng.permutation(len(values))[:3])
    tests = [("is", picks[0]), ("is not", picks[-1]), ("is", picks), ("is not", picks)]
    if not is_label:
        tests += [("above", cut) for cut in picks[:2]]
        tests += [("at most", picks[-1]), ("at least", picks[0]), ("below", picks[-1])]
    return [(kind, *test) for test in [*tests, ("missing", None), ("present", None)]]


@cache
def draw(seed):
    rng = np.random.default_rng(seed)
    stored, meant, names, tests = [], {}, {}, []
    for kind, column in _columns(rng).items():
        choices = column.values + [(None, None)] * int(rng.integers(2))
        values, meant[kind] = zip(
            *(choices[pick] for pick in rng.integers(len(choices), size=ROWS)), strict=True
        )
        # An identifier is known by the end of its name.
        names[kind] = kind if kind.endswith("_id") else str(rng.choice(_NAMES)).format(kind)
        stored.append(pl.Series(names[kind], values, column.dtype))
        tests += _tests(rng, kind, column, meant[kind])
    frame = pl.DataFrame(stored)
    study = frame.with_columns(a=rng.integers(2, size=ROWS), y=rng.normal(size=ROWS))
    with warnings.catch_warnings(action="ignore", category=TecvarWarning):
        fitted = fit(study, effect_covariates=[names["small"], names["many amounts"]])
    split = fitted._comparisons[0].fitted.splits[0]
    columns = rule_columns(split.rows, fitted._study.plan.covariates)
    by_name = {column.covariate.name: column for column in columns}

    def case(segments):
        conditions = [
            tuple(Condition(by_name[names[kind]], *test) for kind, *test in segment)
            for segment in segments
        ]
        rows = [
            row
            for row in range(ROWS)
            if any(all(_meets(meant[k][row], *test) for k, *test in own) for own in segments)
        ]
        return Case(
            any_segment_text(conditions), {test[0] for own in segments for test in own}, rows
        )

    def some(among, most):
        return [among[pick] for pick in rng.integers(len(among), size=rng.integers(1, most + 1))]

    cases = [case([[test]]) for test in tests]
    cases += [case([some([test for test in tests if test[0] == kind], 4)]) for kind in names]
    for kind in names:
        cuts = sorted(value for *test, value in tests if test == [kind, "above"])
        if len(cuts) > 1:
            cases.append(case([[(kind, "above", cuts[0]), (kind, "at most", cuts[-1])]]))
    others = [test for test in tests if test[:2] == ("label", "is not")]
    cases += [case([others]), *(case([some(tests, 2) for _ in range(3)]) for _ in range(30))]
    return Drawn(frame, fitted, cases)
