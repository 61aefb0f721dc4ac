import re

import polars as pl
import pytest

from tecvar_frames import TecvarWarning, simulate
from tests.support.studies import trial

QUICK = {"randomized": True, "learner": "linear"}


def sentences(text):
    return re.split(r"(?<=\.)\s+(?=[A-Z])", text)


def test_it_gives_the_average_effect_of_the_table(fit, trial):
    row, text = (
        fit.cvar_bounds(alphas=1, bounds="upper", level=0.9).row(0, named=True),
        fit.summary(level=0.9),
    )
    assert "rises by {estimate:.3g}, from".format(**row) in text
    assert "(90% interval {ci_low:+.3g} to {ci_high:+.3g}; ".format(**row) in text
    assert f"{trial['a'].sum():,} treated" in text


def test_it_opens_with_what_to_do_and_ends_with_the_next_step(fit):
    row, (first, second, *rest) = fit.verdict().row(0, named=True), sentences(fit.summary())
    assert first.startswith("Do not ship")
    assert f"where {fit.rule(row['segment'])} ({row['share']:.0%} of rows)" in first
    assert second.startswith(f"Harm was found there: 'y' falls by {-row['estimate']:.3g}, from")
    assert second.endswith(f"a loss of at least {-row['ci_high']:.3g}.")
    assert rest[-1].startswith("Next: fix the change")
    assert len(rest) <= 5


def test_it_gives_both_arms_means(trial):
    text = trial.with_columns(pl.col("y") + 10).tecvar.fit("a", "y", **QUICK).summary()
    means = re.search(r"average 'y' rises by \S+ from (\S+) to (\S+)", text).groups()
    assert list(map(float, means)) == pytest.approx([10.3, 10.6], abs=0.15)


def test_an_open_verdict_is_not_called_safe():
    text = simulate(2_000, ate=0.2, heterogeneity=0).frame.tecvar.fit("a", "y", **QUICK).summary()
    assert text.startswith("Wait: no harm is shown, but it is still possible")
    assert re.search(r"Every group of \d+% or more is already within", text)
    assert re.fullmatch(r"Next: pass margin=.* gather about [\d,]+ rows.*", sentences(text)[-1])
    assert "safe" not in text


def test_a_launch_speaks_of_the_groups_searched_and_not_of_individuals():
    fit = simulate(2_000, ate=0.2, heterogeneity=0).frame.tecvar.fit("a", "y", **QUICK)
    text, floor = fit.summary(margin=1), fit.verdict(1)["floor"].item()
    assert text.startswith(f"Ship: no group of 10% or more loses over {-floor:.3g}")
    assert "one or two coarse conditions, not individuals" in text


def test_it_lists_the_covariates_only_if_they_were_chosen_by_default(fit, trial):
    assert "used as a covariate: 'region', 'x0', 'x1', 'x2', 'x3';" in fit.summary()
    assert (
        "used as a covariate"
        not in trial.tecvar.fit("a", "y", covariates=["x0"], **QUICK).summary()
    )


def test_several_comparisons_share_the_chance_of_a_false_alarm(trial, fit):
    both = trial.with_columns(z=pl.col("y")).tecvar.fit("a", ["y", "z"], **QUICK).summary()
    alone, shared = (
        max(map(float, re.findall(r"at least ([\d.]+\d)", text))) for text in (fit.summary(), both)
    )
    assert shared < alone
    assert "Harm was found; on average 'z' rises" in both


def test_several_groups_are_counted_first():
    data = simulate(6_000, heterogeneity=0).frame
    data = data.with_columns(pl.col("y") - pl.col("a") * (pl.col("region") == "west"))
    text = data.tecvar.fit("a", "y", by="region", **QUICK).summary(0.3)
    assert text.startswith("Of 3 comparisons, hold back 1")
    assert "[region='west']\nDo not ship" in text
    assert sentences(text)[-1].startswith("Next:")


def test_lower_is_better_turns_a_rise_into_harm():
    data = simulate(2_000, ate=1, heterogeneity=0).frame
    text = data.tecvar.fit("a", "y", higher_is_better=False, **QUICK).summary()
    assert "in the population as a whole" in text
    rise = float(re.search(r"'y' rises by ([\d.]+), from \S+ to \S+ which is worse", text)[1])
    assert rise == pytest.approx(1, abs=0.2)
    assert "average effect" not in text


def test_a_binary_outcome_is_told_in_points_alone(trial):
    text = trial.with_columns(pl.col("y") > 0).tecvar.fit("a", "y", **QUICK).summary(0.01)
    assert "margin of 1 point" in text
    assert re.search(r"interval \S+ to \S+ points", text)
    assert not re.search(r"\b0\.0\d", text)


def test_an_in_sample_ranking_gets_a_warning_and_no_verdict(trial):
    with pytest.warns(TecvarWarning, match="not cross-fitted"):
        text = trial.tecvar.fit("a", "y", cross_fit="none", **QUICK).summary()
    assert text.startswith("No verdict, so do not act on this")
    assert "The CATE is not cross-fitted" in text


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
    assert "every group of 10% or more sees 'y' fall by at least 0." in text.split(". ")[0]


def test_a_margin_that_no_binary_outcome_can_lose_draws_a_warning():
    frame = trial(0, 2_000).with_columns(pl.col("y") > 0)
    with pytest.warns(TecvarWarning, match=r"margin=0\.02.*percent=True"):
        frame.tecvar.fit("a", "y", randomized=True, learner="linear").summary(2)
