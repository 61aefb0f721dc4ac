import re
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest

from tecvar_frames import TecvarError
from tests.support.inputs import (
    ROWS,
    assert_same,
    bounds,
    noise,
    per_converter,
    put,
    small_samples,
    with_gaps,
)

pytestmark = small_samples


def labelled(frame, control, treated, dtype=None):
    return frame.with_columns(pl.Series("a", [control, treated], dtype).gather(frame["a"]))


@pytest.mark.parametrize(
    ("control", "treated", "dtype"),
    [
        (False, True, None),
        (0.0, 1.0, pl.Float32),
        (0, 1, pl.UInt8),
        ("0", "1.0", None),
        ("control", "treatment", pl.Categorical),
        ("Control", "Treated", pl.Enum(["Treated", "unused", "Control"])),
    ],
)
@per_converter
def test_types_of_treatment(convert, frame, clean, control, treated, dtype):
    assert_same(bounds(convert(labelled(frame, control, treated, dtype))), clean)


@pytest.mark.parametrize(
    "pair",
    [("control", "test"), ("No", "Yes"), ("FALSE", "TRUE"), (" CONTROL ", "treatment\N{NBSP}")],
)
def test_obvious_pairs_need_no_option(frame, clean, pair):
    assert_same(bounds(labelled(frame, *pair)), clean)


def test_labels_match_whatever_their_case_and_spaces(frame, clean):
    spellings = pl.Series(["old", "Névé", " OLD", "ne\u0301ve\u0301 "]).gather(
        frame["a"] + 2 * noise().integers(2, size=ROWS)
    )
    assert_same(bounds(put(frame, a=spellings), control="Old ", treated="NÉVÉ"), clean)


def test_a_pandas_categorical_of_integers_with_an_unused_level(frame, clean):
    table = frame.to_pandas()
    table["a"] = pd.Categorical(table["a"] + 1, categories=[3, 2, 1])
    assert_same(bounds(table, control=1), clean)


@pytest.mark.parametrize(
    ("control", "treated", "dtype"),
    [
        ("A", "B", None),
        (1, 2, None),
        (-1, 1, None),
        ("1_1", "11", None),
        ("none", "email", None),
        (0.1, 0.3, pl.Float32),
    ],
)
def test_other_pairs_are_asked_for_and_never_guessed(frame, clean, control, treated, dtype):
    data = labelled(frame, control, treated, dtype)
    with pytest.raises(TecvarError, match=r"'a' has 2 arms.*control=.*treated="):
        bounds(data)
    assert_same(bounds(data, control=control), clean)
    assert_same(bounds(data, treated=treated), clean)


def test_a_named_control_overrides_an_obvious_pair(frame):
    assert_same(bounds(frame, control=1), bounds(frame.with_columns(a=1 - pl.col("a"))))


def test_other_arms_are_left_out(frame, clean):
    third = frame.head(50).with_columns(a=pl.lit(2, pl.Int64), y=pl.lit(None, pl.Float64))
    assert_same(bounds(pl.concat([third, frame]), control=0, treated=1), clean)


@pytest.mark.parametrize("collection", [list, set, iter, pl.Series])
def test_several_treated_arms(frame, collection):
    data = put(frame, a=noise().choice(["A", "B", "C"], ROWS))
    result = bounds(data, control="A", treated=collection(["B", "C"]))
    assert result["arm"].unique(maintain_order=True).to_list() == ["B", "C"]
    assert_same(result.filter(arm="C"), bounds(data.filter(pl.col("a") != "B"), control="A"))


@pytest.mark.parametrize("collection", [list, iter, pl.Series])
@pytest.mark.parametrize("treated", [None, "B", ["B"]])
def test_several_controls_are_pooled(frame, clean, collection, treated):
    data = put(frame, a=np.where(frame["a"], "B", noise().choice(["A1", "a2 "], ROWS)))
    assert_same(bounds(data, control=collection(["A1", "A2"]), treated=treated), clean)


def test_a_list_of_one_control_is_that_control(frame, clean):
    assert_same(bounds(frame, control=[0]), clean)


@pytest.mark.parametrize("gap", [None, "", "NA", "nan", "<NA>", "NULL"])
def test_a_missing_label_is_no_arm(frame, gap):
    data = labelled(frame, "no", "yes").with_columns(with_gaps("a", fill=pl.lit(gap)))
    with pytest.raises(TecvarError, match=r"'a' is null in 30 rows.*missing='drop'"):
        bounds(data)
    assert_same(bounds(data, missing="drop"), bounds(data.filter(pl.col("a").is_in(["no", "yes"]))))


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        ([1], {}, "only one arm, 1"),
        ([None], {}, "only nulls"),
        (["A", "B", "C"], {}, "3 arms: 'A', 'B', 'C'. Name the ones to compare"),
        (["A", "B", "C"], {"control": "B"}, "control='B', treated='A'"),
        (["A", "B"], {"control": "D"}, "no arm 'D'. Its arms are 'A', 'B'"),
        (["A", "B"], {"control": ["A", "D"]}, "no arm 'D'"),
        (["A", "B"], {"control": ["A", "B"]}, "control lists them all"),
        (list("ABCD"), {"control": ["A", "B"]}, r"control=\['A', 'B'\], treated='C'"),
        (["A", "B"], {"treated": ["A", "B"]}, "Make one the control"),
        (["1.0", "1.1", "1.10"], {"control": "1.0"}, "may be two versions"),
        ([0.0, 0.5, 1.5], {}, "has 3 values from 0.0 to 1.5"),
        ([0.0, 0.5, 1.5], {"control": 0}, "3 arms.*control=0, treated=0.5"),
        ([step / 7 for step in range(ROWS)], {}, "looks continuous"),
    ],
)
def test_unusable_arms_are_explained(frame, labels, options, message):
    with pytest.raises(TecvarError, match=f"Treatment column 'a'.*{message}"):
        bounds(put(frame, a=labels * (ROWS // len(labels))), **options)


@pytest.mark.parametrize(
    ("control", "message"), [([], "empty list"), ([0, None], "lists None"), ([0, 1], "twice")]
)
def test_an_unusable_list_of_controls_is_explained(frame, control, message):
    with pytest.raises(TecvarError, match=message):
        bounds(frame, control=control, treated=1)


def dosed(labels, dtype=None):
    rows = 40 * len(labels)
    doses = pl.Series(labels, dtype=dtype).gather(np.arange(rows) % len(labels))
    return pl.DataFrame({"a": doses, "x": noise().normal(size=rows), "y": noise(2).random(rows)})


def refusal(data, **options):
    with pytest.raises(TecvarError) as caught:
        bounds(data, **options)
    return str(caught.value)


def pasted(data, code, **options):
    return bounds(data, **eval(f"dict({code})", {"pl": pl}), **options)


@pytest.mark.parametrize("count", [9, 26, 27, 28, 100])
@pytest.mark.parametrize(
    ("dose", "dtype"),
    [
        (lambda step: step / 2, None),
        (lambda step: step + 5, None),
        (lambda step: (step + 1) / 10, pl.Float32),
        (lambda step: Decimal(step) / 4, pl.Decimal(6, 2)),
    ],
    ids=["halves", "whole", "single", "decimal"],
)
def test_doses_within_the_limit_are_counted_and_both_fixes_work(count, dose, dtype):
    data = dosed([dose(step) for step in range(count)], dtype)
    message = refusal(data)
    assert f"has {count} values" in message
    assert "limit" not in message
    split, ends = re.findall(r"pass (.*?)(?:, or choose|\. A list)", message)
    assert pasted(data, split)["n"][0] == data.height
    assert pasted(data, ends)["n"][0] == 80


def test_a_common_dose_of_zero_is_the_control_and_a_missing_dose_is_in_no_arm():
    data = dosed([0.0] * 10 + [step / 2 for step in range(1, 27)] + [float("nan")])
    [split] = re.findall(r"pass (treatment=.* > 0),", refusal(data))
    assert pasted(data, split, missing="drop")["n"][0] == data.height - 40


@pytest.mark.parametrize("options", [{}, {"control": 1, "treated": 2}])
@pytest.mark.parametrize("count", [101, 1_500])
def test_doses_over_the_limit_get_a_fix_that_works(count, options):
    data = dosed([1 + step / 2 for step in range(count)])
    [split] = re.findall(r"more than 100 distinct.*pass (.*), or choose", refusal(data, **options))
    assert pasted(data, split)["n"][0] == data.height


def test_labels_over_the_limit_get_a_filter_that_works():
    data = dosed([f"arm {number}" for number in range(101)])
    [code] = re.findall(r"as in (.*\)\))\.", refusal(data))
    kept = eval(code, {"pl": pl, "frame": data})
    assert bounds(kept, control=kept["a"][0])["n"][0] == 80
