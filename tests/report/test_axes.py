"""The unit on the effect axis of every plot."""

import numpy as np
import polars as pl
import pytest
from matplotlib import pyplot

from tecvar_frames.questions import effect_units
from tecvar_frames.report import figures
from tests.support.inputs import fit as fit_of

BY_ROW = ["breakdown", "segments", "effect_modifiers"]
QUESTIONS = ["cvar_bounds", "ite_interval", "interquantile", "sensitivity", "rollout", *BY_ROW]
OVERALL, OWN = "in % of the overall control mean", "in % of the group's own control mean"


@pytest.fixture(scope="module")
def shop(trial):
    data = trial.select("a", "x0", "region", spend=pl.col("y") + 20, bought=pl.col("y") > 0)
    data = data.with_columns(wait=30 - pl.col("spend") + pl.col("x0").abs())
    return fit_of(data, outcome=["spend", "bought", "wait"], higher_is_better={"wait": False})


def effect_axis(table, question="cvar_bounds"):
    ax = table.tecvar.plot()
    return ax.xaxis if question in BY_ROW else ax.yaxis


def label(axis):
    return axis.get_label_text().replace("\n", " ")


def ticks(axis):
    return [text.get_text().replace("−", "-").replace(",", "") for text in axis.get_ticklabels()]


def in_another_process(table):
    effect_units._units_of.cache_clear()
    return table


@pytest.mark.parametrize("question", QUESTIONS)
def test_percentages_have_their_sign_and_their_base(shop, question):
    table = getattr(shop, question)(percent=True).filter(outcome="spend").tail(-1).to_pandas()
    axis = effect_axis(table, question)
    assert OVERALL in label(axis)
    assert all(tick.endswith("%") for tick in ticks(axis))
    np.testing.assert_allclose([float(t[:-1]) for t in ticks(axis)], axis.get_ticklocs(), atol=1e-9)


@pytest.mark.parametrize("question", QUESTIONS)
def test_a_binary_outcome_is_in_points_and_another_in_its_own_units(shop, question):
    table = getattr(shop, question)()
    axis = effect_axis(table.filter(outcome="bought"), question)
    assert "in percentage points" in label(axis)
    np.testing.assert_allclose(list(map(float, ticks(axis))), 100 * axis.get_ticklocs(), atol=1e-9)
    axis = effect_axis(table.filter(outcome="spend"), question)
    assert "in units of spend" in label(axis)
    assert "%" not in "".join(ticks(axis))


@pytest.mark.parametrize("question", ["segments", "breakdown"])
def test_a_percentage_of_the_groups_own_mean(shop, question):
    table = getattr(shop, question)(percent="own").filter(outcome="wait")
    assert OWN in label(effect_axis(table, question))


@pytest.mark.parametrize("question", ["cvar_bounds", "outcome_cvar"])
def test_the_label_says_which_way_the_outcome_should_move(shop, question):
    spend, _, wait = (label(ax.yaxis) for ax in getattr(shop, question)().tecvar.plot())
    assert spend.endswith("above 0 is better: spend rises)")
    assert wait.endswith("above 0 is better: wait falls)")


def test_no_unit_is_claimed_for_numbers_that_were_changed_mixed_or_read_elsewhere(shop):
    percent, plain = (shop.rollout(percent=own).filter(outcome="spend") for own in (True, False))
    unknown = "Gain per person over treating all (above 0 is better)"
    changed = percent.with_columns(pl.col("estimate", "ci_low", "ci_high") / 100)
    assert label(effect_axis(changed)) == unknown
    assert label(effect_axis(pl.concat([percent.head(2), plain.tail(2)]))) == unknown
    axis = effect_axis(in_another_process(percent))
    assert label(axis) == unknown
    assert "%" not in "".join(ticks(axis))


def test_an_outcome_is_not_named_if_the_name_could_mislead(trial):
    data = trial.select("a", "x0", y=pl.col("y") + 40)
    logged = fit_of(data, outcome=pl.col("y").log()).rollout()
    assert "in the outcome's units" in label(effect_axis(logged))
    first, _ = (fit_of(data.rename({"y": name}), outcome=name).rollout() for name in ("u", "v"))
    assert "in the outcome's units" in label(effect_axis(first))


@pytest.mark.parametrize("outcome", ["spend", "wait"])
@pytest.mark.parametrize(
    ("percent", "unit"), [(False, "in the outcome's units"), (True, OVERALL), ("own", OWN)]
)
def test_a_breakdown_shows_its_unit_by_its_own_columns(shop, outcome, percent, unit):
    table = in_another_process(shop.breakdown(percent=percent).filter(outcome=outcome))
    assert label(effect_axis(table, "breakdown")).endswith(unit)
    converted = table.with_columns(pl.col("estimate", "ci_low", "ci_high") * 60)
    assert label(effect_axis(converted, "breakdown")) == "Benefit of the treatment"


def test_a_second_plot_on_the_same_axes_does_not_keep_the_first_ones_ticks(shop):
    ax = shop.rollout(percent=True).filter(outcome="spend").tecvar.plot()
    shop.rollout().filter(outcome="spend").tecvar.plot(ax=ax)
    assert "%" not in "".join(ticks(ax.yaxis))


def test_panels_that_share_their_ticks_across_units_claim_none(shop):
    axes = shop.rollout().tecvar.plot(ax=pyplot.subplots(1, 3, sharey=True)[1])
    assert not any(" in " in label(ax.yaxis) for ax in axes)
    np.testing.assert_allclose(
        list(map(float, ticks(axes[0].yaxis))), axes[0].get_yticks(), atol=1e-9
    )


@pytest.mark.parametrize(
    ("unit", "words", "tick"),
    [
        ("% of its own control mean", "in % of its own control mean", "−20%"),
        ("points", "in percentage points", "−20"),
        ("", "Average effect in the segment", "−20"),
    ],
)
def test_the_reports_pictures_have_their_unit(unit, words, tick):
    row = {"segment": ['"x" > 1'], "estimate": -20.5, "ci_low": -40.5, "ci_high": 20.5}
    image = figures.svg(pl.DataFrame(row), 0, unit).decode()
    # Matplotlib draws text as paths, each after a comment that holds it.
    assert f"<!-- {words} -->" in image
    assert f"<!-- {tick} -->" in image


@pytest.mark.parametrize(("outcome", "amount"), [("bought", "5 points"), ("spend", "0.05")])
def test_the_legend_gives_an_assumed_range_in_the_unit_of_the_axis(shop, outcome, amount):
    table = shop.cvar_bounds(bounds="lower_range", residual_range=0.05).filter(outcome=outcome)
    labels = [line.get_label() for line in table.tecvar.plot().get_lines()]
    assert f"Worst case if effects stray by {amount}" in labels
