import re

import polars as pl
import pytest
from scipy.stats import binom

from tecvar_frames import TecvarWarning, simulate
from tests.support.studies import trial

QUICK = {"randomized": True, "learner": "linear"}


def test_it_gives_the_average_effect_of_the_table(fit):
    row = fit.cvar_bounds(alphas=1, bounds="upper", level=0.9).row(0, named=True)
    expected = "is {estimate:+.3g} (90% interval {ci_low:+.3g} to {ci_high:+.3g}; 4,000 rows)"
    assert expected.format(**row) in fit.summary(level=0.9)


def test_it_opens_with_the_verdict_and_its_group(fit):
    row, text = fit.verdict().row(0, named=True), fit.summary()
    assert text.startswith(
        f"Harm was found at 95% confidence: where {row['segment']} ({row['share']:.0%} "
    )
    assert f"by {-row['estimate']:.3g} on average, and by at least {-row['ci_high']:.3g}." in text
    assert "does not say how many individuals" in text


def test_it_gives_the_control_mean_and_the_change_in_percent(trial):
    data = trial.with_columns(pl.col("y") + 10)
    text = data.tecvar.fit("a", "y", **QUICK).summary()
    change, mean = map(
        float, re.search(r"That is (\S+)% on the control mean of ([\d.]+\d)", text).groups()
    )
    assert mean == pytest.approx(10.3, abs=0.15)
    assert change == pytest.approx(100 * 0.3 / 10.3, abs=1.2)


def test_an_open_verdict_is_not_called_safe():
    text = simulate(2_000, ate=0.2, heterogeneity=0).frame.tecvar.fit("a", "y", **QUICK).summary()
    assert text.startswith("The verdict is open")
    assert "does not rule out harm" in text
    assert "rows in all would settle it" in text
    assert "safe" not in text


def test_within_the_margin_speaks_of_the_segments_searched_and_not_of_individuals():
    fit = simulate(2_000, ate=0.2, heterogeneity=0).frame.tecvar.fit("a", "y", **QUICK)
    text, floor = fit.summary(margin=1), fit.verdict(1)["floor"].item()
    assert f"no segment of 10% or more loses over {-floor:.3g}" in text.split(". ")[0]
    assert "one or two conditions on 'region', 'x0', 'x1', 'x2', 'x3'" in text
    assert "not about individuals" in text


def test_it_lists_the_covariates_only_if_they_were_chosen_by_default(fit, trial):
    assert "used as a covariate: 'region', 'x0', 'x1', 'x2', 'x3'." in fit.summary()
    assert (
        "used as a covariate"
        not in trial.tecvar.fit("a", "y", covariates=["x0"], **QUICK).summary()
    )


def test_false_alarms_are_no_more_common_than_the_level_allows():
    # A low level makes an excess show in few runs.
    runs, level, alarms = 60, 0.8, 0
    for seed in range(runs):
        data = simulate(600, ate=0, heterogeneity=0, seed=seed).frame
        text = data.tecvar.fit("a", "y", seed=seed, **QUICK).summary(level=level)
        assert "too little data" not in text
        alarms += "Harm was found" in text
    assert alarms <= binom.ppf(0.99, runs, 1 - level)


def test_several_comparisons_share_the_chance_of_a_false_alarm(trial, fit):
    both = trial.with_columns(z=pl.col("y")).tecvar.fit("a", ["y", "z"], **QUICK).summary()
    alone, shared = (
        max(map(float, re.findall(r"at least ([\d.]+\d)", text))) for text in (fit.summary(), both)
    )
    assert shared < alone
    assert both.startswith("Harm was found in 2 of 2 comparisons.")
    assert "[outcome='z']" in both
    assert "allows for the number of comparisons" in both


def test_lower_is_better_turns_a_rise_into_harm():
    data = simulate(2_000, ate=1, heterogeneity=0).frame
    text = data.tecvar.fit("a", "y", higher_is_better=False, **QUICK).summary()
    assert "in the population as a whole" in text
    rise = float(re.search(r"raises 'y' by ([\d.]+), which is worse", text)[1])
    assert rise == pytest.approx(1, abs=0.2)
    assert "average effect" not in text


def test_only_a_binary_outcome_gets_a_share_of_individuals(trial, fit):
    binary = trial.with_columns(pl.col("y") > 0).tecvar.fit("a", "y", **QUICK)
    assert f"{binary.fraction_harmed()['ci_high'][1]:.1%} of individuals" in binary.summary()
    assert "of individuals" not in fit.summary()


def test_an_in_sample_ranking_gets_a_warning_and_no_verdict(trial):
    with pytest.warns(TecvarWarning, match="not cross-fitted"):
        text = trial.tecvar.fit("a", "y", cross_fit="none", **QUICK).summary()
    assert text.startswith("No verdict. The CATE is not cross-fitted")


def test_too_little_data_gets_no_verdict(trial):
    data = trial.group_by("a", maintain_order=True).head(12)
    assert "too little data" in data.tecvar.fit("a", "y", **QUICK).summary()


def test_it_states_what_an_observational_study_assumes_and_what_was_dropped(trial, fit):
    data = trial.with_columns(y=pl.when(pl.int_range(pl.len()) >= 7).then("y"))
    text = data.tecvar.fit("a", "y", learner="linear", missing="drop").summary()
    assert "not declared randomized" in text
    assert "These rows were dropped" in text
    assert "not declared randomized" not in fit.summary()


def test_a_terminal_shows_the_summary_wrapped(fit):
    assert repr(fit).split() == fit.summary().split()
    assert max(map(len, repr(fit).splitlines())) <= 88


def test_a_notebook_shows_names_as_text(trial):
    shown = trial.rename({"y": "<b>$y$"}).tecvar.fit("a", "<b>$y$", **QUICK)._repr_html_()
    assert "&lt;b&gt;$y$" in shown
    assert "<b>" not in shown
    assert "mathjax_ignore" in shown


def test_the_first_sentence_says_that_rows_were_trimmed():
    frame = trial(0, 4_000).with_columns(
        e=pl.when(pl.int_range(4_000) < 1_000).then(0.05).otherwise(0.5)
    )
    text = frame.tecvar.fit("a", "y", propensity="e", trim=0.1, learner="linear").summary()
    assert "among the 75% of rows that trimming kept" in text.split(". ")[0]


def test_where_lower_is_better_a_benefit_is_a_fall():
    frame = trial(0, 8_000, ate=-1, slope=0)
    text = frame.tecvar.fit("a", "y", higher_is_better=False, randomized=True).summary()
    assert "every segment of 10% or more sees 'y' fall by at least 0." in text.split(". ")[0]


def test_a_margin_that_no_binary_outcome_can_lose_draws_a_warning():
    frame = trial(0, 2_000).with_columns(pl.col("y") > 0)
    with pytest.warns(TecvarWarning, match=r"margin=0\.02.*percent=True"):
        frame.tecvar.fit("a", "y", randomized=True, learner="linear").summary(2)
