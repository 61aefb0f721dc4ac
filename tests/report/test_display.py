import io
import re

import numpy as np
import polars as pl
import pytest

import tecvar_frames
from tecvar_frames import Ratio, TecvarError, TecvarWarning
from tecvar_frames.report.display import MOST_SHOWN
from tests.support import studies

QUICK = {"randomized": True, "learner": "linear"}


def cells(fit, name):
    [line] = [line for line in repr(fit).splitlines() if line.startswith(f"{name}  ")]
    return line.removeprefix(name).split()


def test_it_makes_no_decision(trial, monkeypatch):
    def refuse(*_):
        raise AssertionError("A verdict was computed.")

    monkeypatch.setattr("tecvar_frames.decision.metric.comparison_verdict", refuse)
    fit = trial.tecvar.fit("a", "y", **QUICK)
    for text in (repr(fit), fit._repr_html_()):
        assert "nothing has been decided" in text
        assert not re.search("(?i)ship|harm", text)
    with pytest.raises(AssertionError, match="A verdict"):
        fit.summary()


def test_without_covariates_it_gives_each_arms_rows_and_plain_mean(any_source):
    rng = np.random.default_rng(0)
    arm, orders = rng.integers(2, size=4_000), rng.poisson(2, 4_000)
    frame = pl.DataFrame({"a": arm, "orders": orders, "revenue": rng.gamma(orders, 10 + 5 * arm)})
    frame = frame.with_columns(ms=500 + 100 * pl.col("a") + pl.col("orders"), none=orders == 0)
    outcomes = ["ms", "none", Ratio("revenue", "orders", "value")]
    fit = tecvar_frames.fit(
        any_source(frame),
        "a",
        outcomes,
        covariates=[],
        randomized=True,
        higher_is_better={"ms": False, "none": False},
    )
    value = pl.col("revenue").sum() / pl.col("orders").sum()
    arms = frame.group_by("a").agg(pl.len(), pl.mean("ms", "none"), value=value).sort("a")
    for name, expected in [
        ("ms (lower is better)", arms["ms"]),
        ("none (lower is better)", 100 * arms["none"]),
        ("value", arms["value"]),
    ]:
        *rows, control, treated = cells(fit, name)
        assert rows == [f"{count:,}" for count in arms["len"]]
        means = [float(mean.rstrip("%")) for mean in (control, treated)]
        # Three digits are shown.
        assert means == pytest.approx(expected.to_list(), rel=0.005)


def test_it_states_the_design():
    frame = studies.trial(0, 4_000).with_columns(
        shop=pl.int_range(4_000) // 20, w=pl.col("x0").abs()
    )
    frame = frame.with_columns(a=pl.col("shop") % 2)
    fit = frame.tecvar.fit("a", "y", covariates=["x0"], cluster="shop", weights="w", **QUICK)
    text = " ".join(repr(fit).split())
    for words in ("1 with 0 in the column 'a'", "weighted by 'w'", "adjusted for 'x0'"):
        assert words in text
    assert "at random to each 'shop' as a whole" in text


def test_it_says_that_a_policy_or_trimming_changes_what_the_means_are():
    frame = studies.trial(0, 4_000).with_columns(e=0.5 - 0.45 * (pl.int_range(4_000) < 20))
    options = {"propensity": "e", "trim": 0.1, "policy": pl.col("x0") > 0, "learner": "linear"}
    text = " ".join(repr(frame.tecvar.fit("a", "y", **options)).split())
    assert "only the rows that the policy selects" in text
    assert "were trimmed" in text


def test_a_finding_is_shown_and_an_untrusted_mean_is_not(trial):
    with pytest.warns(TecvarWarning, match="Sample ratio mismatch") as caught:
        fit = trial.tecvar.fit("a", "y", propensity=0.4, learner="linear")
    loaded = tecvar_frames.load(fit.save(io.BytesIO()))
    assert f"Warning: {caught[0].message}" in " ".join(repr(loaded).split())
    assert cells(loaded, "y")[2:] == ["–", "–"]


@pytest.mark.parametrize("outcomes", ["y", ["y", "x3"]])
def test_the_next_call_leaves_the_margin_to_the_user(trial, outcomes):
    fit = trial.tecvar.fit("a", outcomes, **QUICK)
    [call] = re.findall(r"summary\(margin=.*?\)", " ".join(repr(fit).split()))
    with pytest.raises(TecvarError, match="margin is a loss"):
        eval(f"fit.{call}")
    assert eval(f"fit.{call.replace('...', '0.1')}") == fit.summary(0.1)


@pytest.mark.parametrize("groups", [MOST_SHOWN, MOST_SHOWN + 1])
def test_a_long_table_is_cut_aloud(groups):
    frame = studies.trial(0, 200 * groups).with_columns(shop=pl.int_range(pl.len()) // 200)
    text = repr(frame.tecvar.fit("a", "y", by="shop", covariates=[], **QUICK))
    assert text.count("y, shop=") == MOST_SHOWN
    assert (f"the first {MOST_SHOWN} of {groups} comparisons" in text) == (groups > MOST_SHOWN)


def test_a_notebook_shows_a_table_whose_names_stay_text(trial):
    shown = trial.rename({"y": "<b>$y$"}).tecvar.fit("a", "<b>$y$", **QUICK)._repr_html_()
    assert '<th scope="row">&lt;b&gt;$y$</th>' in shown
    assert "<b>" not in shown
    assert "mathjax_ignore" in shown
