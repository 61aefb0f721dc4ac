import re

import numpy as np
import polars as pl
import pytest

from tecvar_frames import TecvarWarning, simulate
from tecvar_frames.report import next_step
from tests.support.studies import MODEL_FREE, most_misses, trial

QUICK = {"randomized": True, "learner": "linear"}


def sentences(text):
    return re.split(r"(?<=\.)\s+(?=[A-Z])", text)


def test_it_gives_the_average_effect_of_the_table(fit, trial):
    row, text = (
        fit.cvar_bounds(alphas=1, bounds="upper", level=0.9).row(0, named=True),
        fit.summary(level=0.9),
    )
    assert "rises by {estimate:.3g}, from".format(**row) in text
    assert "(90% interval {ci_low:+.3g} to {ci_high:+.3g})".format(**row) in text
    assert f"{trial['a'].sum():,} treated" in text


def test_it_opens_with_what_to_do_and_ends_with_the_next_step(fit):
    row, (first, second, third, *_) = fit.verdict().row(0, named=True), sentences(fit.summary())
    assert first.startswith("Do not ship")
    assert f"where {fit.rule(row['segment'])} ({row['share']:.0%} of rows)" in first
    assert first.endswith("and other groups could be harmed too.")
    assert second.startswith("Harm was found where")
    assert second.endswith(f"'y' falls by at least {-row['ci_high']:.3g}.")
    assert f"the estimate that it falls by {-row['estimate']:.3g}, from" in third
    assert "inflated" in third
    assert re.match("Next: .*fix", fit.summary().split("\n\n")[-1])


def test_it_gives_both_arms_means(trial):
    text = trial.with_columns(pl.col("y") + 10).tecvar.fit("a", "y", **QUICK).summary()
    means = re.search(r"average 'y' rises by \S+ from (\S+) to (\S+)", text).groups()
    assert list(map(float, means)) == pytest.approx([10.3, 10.6], abs=0.15)


def constant_effect(ate, rows=2_000, **options):
    return simulate(rows, ate=ate, heterogeneity=0).frame.tecvar.fit("a", "y", **QUICK | options)


def test_a_win_on_average_comes_first_and_its_advice_holds():
    fit = constant_effect(0.2)
    row, (first, _, third, *rest) = fit.decide().row(0, named=True), sentences(fit.summary())
    cleared, multiple = f"{row['cleared_share']:.0%}", row["rows_needed"] / 2_000
    assert re.fullmatch(
        r"Whether to ship is your choice: the average 'y' rises from \S+ to \S+, and no harmed "
        rf"group was found, but groups smaller than {cleared} of the rows could still be harmed\.",
        first,
    )
    assert third == f"No such group of {cleared} of the rows or more sees 'y' fall."
    [told] = re.findall(r"groups of 10% would take about (\d+) times as many rows", " ".join(rest))
    assert 10 < multiple <= int(told) < 1.1 * multiple
    assert rest[-3] == (
        f"Next: ship if you accept the risk that a group smaller than {cleared} of the rows is "
        "harmed."
    )
    assert rest[-2].startswith("For the analyst: if you accept that risk, pass min_share=1,")
    assert "as small as 10% be within the margin, and the data do not show that." in " ".join(rest)
    assert fit.decide(min_share=1)["decision"].item() == "ship"


def test_rows_are_asked_for_only_up_to_ten_times_those_in_hand_or_the_plan(monkeypatch):
    fit = constant_effect(0.2)
    needed = fit.decide(0.2)["rows_needed"].item()
    advice = f"gather about {needed:,} rows"
    for most, is_advised in [(needed / 2_000, True), (needed / 2_001, False)]:
        monkeypatch.setattr(next_step, "MOST_ADVISED_GROWTH", most)
        assert (advice in fit.summary(0.2)) == is_advised
    assert "Next: gather about" in fit.summary(0.2, planned_rows=10**6)


def test_a_result_that_shows_nothing_is_inconclusive():
    text = constant_effect(0).summary(0.01)
    assert sentences(text)[0] == (
        "Inconclusive, so do not ship on this evidence: no harm was found, but it is still "
        "possible that the average 'y' falls by more than 0.01."
    )
    assert "very uncertain" in text
    assert "Nothing is promised about any group" in text
    assert "to ship" not in text


def test_a_size_far_from_the_margin_is_not_called_uncertain():
    text = constant_effect(0).summary(0.3)
    assert "gather about" in text.split("\n\n")[-1]
    assert "uncertain" not in text


def test_a_goal_that_is_not_shown_to_improve_is_not_told_to_ship():
    text = constant_effect(0).summary(0.3, goal="y")
    assert sentences(text)[0].endswith("evidence: the goal 'y' is not shown to improve.")
    assert "to ship" not in text


def test_a_launch_names_the_groups_that_it_covers():
    fit = constant_effect(0.2, covariates=["x0", "region"])
    text, cleared = fit.summary(margin=1), f"{fit.decide(1)['cleared_share'].item():.0%}"
    first, second, third, fourth, *_ = sentences(text)
    assert first.startswith("Ship: the average 'y' rises")
    assert first.endswith(f"but groups smaller than {cleared} of the rows could still be harmed.")
    assert second == (
        "The result covers groups that are defined by a range of 'x0', by one or more values of "
        "'region', or by two broad conditions together."
    )
    assert third == f"No such group of {cleared} of the rows or more sees 'y' fall by more than 1."
    assert fourth == "A smaller group, or one that is defined in another way, could lose more."
    assert "more than 1, which is the non-inferiority margin" in text
    required = "set to require that groups as small as 10% be within the margin"
    assert f"{required}, and the data show that." in text
    assert "set to require only that the average be" in fit.summary(1, min_share=1)
    assert "not about individuals" in text


def test_a_launch_on_the_average_alone_promises_nothing_of_groups():
    # The ranking puts a few who gain much at the top, so even its largest tail has a lower limit.
    frame = trial(0, 4_000, ate=0, slope=0).with_columns(gain=10.0 * (pl.col("x0") > 2.5))
    frame = frame.with_columns(pl.col("y") + pl.col("a") * pl.col("gain"))
    fit = frame.tecvar.fit("a", "y", covariates=["x0"], cate="gain", **QUICK)
    margin = max(0, 0.001 - fit.verdict(min_share=1)["floor"].item())
    assert fit.decide(margin, min_share=1).select("decision", "cleared_share").row(0) == ("ship", 1)
    first, second, *_ = sentences(fit.summary(margin, min_share=1))
    assert first.endswith("no harmed group was found, but any group could still be harmed.")
    assert second.endswith("so a group of any size could still lose more.")


def test_each_of_several_metrics_is_given_its_role_and_its_margin():
    frame = trial(0, 4_000, ate=1, slope=0, width=3).rename({"x1": "ms", "x2": "z"})
    options = QUICK | {"covariates": ["x0"], "higher_is_better": {"ms": False}}
    fit = frame.tecvar.fit("a", ["y", "ms", "z"], **options)
    first, *lines = fit.summary({"y": 0, "ms": 2, "z": 3}, goal="y").splitlines()
    assert "no guardrail loses more on average than you accept" in first
    assert lines[0].startswith(
        "The goal 'y' loses no more than its margin of 0 on average or in groups"
    )
    assert lines[1].startswith("The guardrail 'ms' loses no more than its margin of 2")
    assert lines[1].endswith("lower is better).")
    lines = fit.summary({"y": 0, "ms": 2, "z": 0}, goal="y").splitlines()
    assert lines[3].startswith("The guardrail 'z' could still lose more than its margin of 0.")


def test_only_a_change_whose_interval_holds_zero_could_be_chance():
    assert "could be chance" in level_with_effect(0.05, 0.05).summary(1)
    assert "could be chance" not in level_with_effect(0.08, 0.08).summary(1)


def test_a_hold_says_what_is_shown_of_the_other_rows():
    fit = level_with_effect(-1, 0.1)
    row, text = fit.decide(0.01).row(0, named=True), fit.summary(0.01)
    assert (row["decision"], row["segment"]) == ("hold", "\"level\" = 'c'")
    assert "In the other rows, the average 'y' rises by 0.1, from 10 to 10.1" in text
    assert f"No such group of {row['cleared_share']:.0%} of the other rows or more" in text
    assert "Over all rows, the average 'y' falls by 0.12," in text


def test_without_covariates_it_speaks_of_the_average_alone():
    text = constant_effect(0.5, covariates=[]).summary(0.1)
    assert text.startswith("Ship, on the average alone:")
    assert "No group was examined" in text
    assert "rows or more" not in text
    assert "no harmed group" not in text


def test_a_cluster_trial_is_asked_for_clusters():
    rng, store = np.random.default_rng(0), np.arange(4_000) // 100
    y = rng.normal(size=40)[store] + rng.normal(size=4_000)
    frame = pl.DataFrame({"a": store % 2, "store": store, "y": y})
    frame = frame.with_columns(pl.col("y") - pl.col("y").mean().over("a"))
    fit = frame.tecvar.fit("a", "y", cluster="store", **QUICK)
    needed, text = fit.decide(0.4)["rows_needed"].item(), fit.summary(0.4)
    assert f"gather about {needed // 100} clusters of 'store' in all, where there are 40" in text
    assert "control rows in 40 clusters of 'store'" in text
    assert "new clusters" in fit.decide(0.4)["reason"].item()


def level_with_effect(own, others, rows=4_000):
    """The noise cancels within each level and arm, so the estimates are exact."""
    row = np.arange(rows)
    a, level = row % 2, np.array(list("abcde"))[row // 4 % 5]
    noise = np.random.default_rng(0).normal(size=rows)[row // 4] * (1 - 2 * (row // 2 % 2))
    y = 10 + a * np.where(level == "c", own, others) + noise
    frame = pl.DataFrame({"a": a, "level": level, "y": y})
    return frame.tecvar.fit("a", "y", cate=0, propensity=0.5, mu0=10, mu1=10)


@pytest.mark.parametrize(
    ("errors", "verdict", "is_named"), [(1, "open", False), (2.3, "open", True), (4, "harm", False)]
)
def test_a_group_that_only_a_lenient_search_finds_is_worth_a_look(errors, verdict, is_named):
    fit = level_with_effect(-errors * 2 / np.sqrt(800), 0.2)
    assert fit.verdict()["verdict"].item() == verdict
    named = "where level is c (20% of rows) is worth a look, though harm there is not shown"
    assert (named in fit.summary()) == is_named


@pytest.mark.calibration
def test_with_no_effect_a_group_is_worth_a_look_in_at_most_a_fifth_of_studies():
    runs, options = 73, MODEL_FREE | {"cate": 0, "covariates": ["x0"]}
    fits = (
        trial(run, 1_000, ate=0, slope=0, width=2).tecvar.fit("a", "y", **options)
        for run in range(runs)
    )
    assert 0 < sum("worth a look" in fit.summary() for fit in fits) <= most_misses(runs, 0.2)


def test_a_hold_says_that_the_average_falls_and_names_an_exception():
    alike = level_with_effect(-0.3, -0.3).summary()
    assert alike.startswith("Do not ship: the average 'y' falls from 10 to 9.7.")
    assert "others may gain" in alike
    assert "everyone" not in alike
    # A level this rare has no complement in the search, so no harmed segment stands out.
    frame = trial(0, 6_000, ate=-0.3, slope=0).with_columns(
        level=pl.Series(np.char.add("l", (np.arange(6_000) % 60).astype(str)))
    )
    frame = frame.with_columns(pl.col("y") + 1.2 * pl.col("a") * (pl.col("level") == "l7"))
    text = frame.tecvar.fit("a", "y", **QUICK).summary()
    assert "The effect clearly differs where level is l7 (1.7% of rows): there 'y' rises" in text


def test_it_says_when_a_margin_in_percent_leaves_the_shape_unsearched():
    frame = trial(0, 2_000, ate=-1, slope=0)
    frame = frame.with_columns(pl.col("y") - pl.col("y").filter(pl.col("a") == 0).min())
    assert frame["y"].min() < 0
    for shift, is_said in [(0, False), (-0.01, True)]:
        fit = frame.with_columns(pl.col("y") + shift).tecvar.fit("a", "y", **QUICK)
        assert ("unrelated to the covariates was not searched" in fit.summary("90%")) == is_said


def test_it_lists_the_covariates_only_if_they_were_chosen_by_default(fit, trial):
    assert "Those columns are 'region', 'x0', 'x1', 'x2', 'x3'." in fit.summary()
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
    assert re.search(r"\nHarm was found where .* for the guardrail 'z'", both)


def test_several_groups_are_counted_first():
    data = simulate(6_000, heterogeneity=0).frame
    data = data.with_columns(pl.col("y") - pl.col("a") * (pl.col("region") == "west"))
    text = data.tecvar.fit("a", "y", by="region", **QUICK).summary(0.3)
    assert text.startswith("Of 3 comparisons, hold back 1")
    assert "[region='west']\nDo not ship" in text
    assert text.count("\nNext: ") == 4


def test_the_headline_gives_the_largest_group_at_risk_and_what_it_assumes():
    data = simulate(9_000, ate=0.3, heterogeneity=0).frame
    fit = data.tecvar.fit("a", "y", by="region", covariates=["x0"], learner="linear")
    largest = fit.decide(0.1, min_share=1)["cleared_share"].max()
    assert fit.summary(0.1, min_share=1).splitlines()[0] == (
        "Ship each of the 3 comparisons, although this may not have been a randomized test, so "
        f"that the result may have another cause, but groups smaller than {largest:.0%} of a "
        "comparison's rows could still be harmed."
    )
    for words in ("\nShip only after ruling out other causes (", "\nNext: ask what else may have"):
        assert fit.summary(0.1, min_share=1).count(words) == 3
    alone = data.tecvar.fit("a", "y", by="region", covariates=[], **QUICK).summary(0.1)
    assert alone.splitlines()[0].endswith("but any group could still be harmed.")


def test_a_weighted_share_is_not_given_as_a_share_of_rows():
    frame = trial(0, 8_000, ate=1, slope=0).with_columns(is_new=pl.int_range(8_000) % 2 == 0)
    frame = frame.with_columns(pl.col("y") - 3 * pl.col("a") * pl.col("is_new"))
    fit = frame.tecvar.fit(
        "a", "y", weights=4 - 3 * pl.col("is_new"), covariates=["is_new"], **QUICK
    )
    assert "(20% of rows by weight)" in sentences(fit.summary())[0]


def test_the_size_of_the_study_names_its_outcome_where_the_outcomes_differ_in_rows():
    frame = trial(0, 2_000).with_columns(z=pl.when(pl.int_range(2_000) >= 400).then("x1"))
    options = QUICK | {"covariates": ["x0"], "missing": "drop"}
    text = frame.tecvar.fit("a", ["y", "z"], **options).summary(5)
    *counts, name = re.search(r"on (\S+) treated and (\S+) control rows for '(.)'", text).groups()
    assert sum(int(count.replace(",", "")) for count in counts) == frame[name].count()


def test_pooled_controls_are_named_in_words():
    frame = trial(0, 2_000).with_columns(pl.col("a") + pl.col("a") + pl.int_range(2_000) % 2)
    fit = frame.filter(pl.col("a") < 3).tecvar.fit("a", "y", control=[0, 1], treated=2, **QUICK)
    for text in (fit.summary(), repr(fit)):
        assert "2 with 0 and 1 together" in " ".join(text.split())


def test_lower_is_better_turns_a_rise_into_harm():
    data = simulate(2_000, ate=1, heterogeneity=0).frame
    text = data.tecvar.fit("a", "y", higher_is_better=False, **QUICK).summary()
    assert text.startswith("Do not ship: the average 'y' rises from")
    rise = float(re.search(r"'y' rises by ([\d.]+), from \S+ to .*; lower is better", text)[1])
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
    grounds, warning, *_ = text.splitlines()
    assert "The CATE is not cross-fitted" in grounds
    assert "cross_fit='ring'" in warning.removeprefix("Warning: ")
    assert "cross_fit='ring'" not in grounds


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
    text = fit.summary()
    assert repr(text).split() == text.split()
    assert max(map(len, repr(text).splitlines())) <= 88


def test_a_notebook_shows_names_as_text(trial):
    fit = trial.rename({"y": "<b>$y$"}).tecvar.fit("a", "<b>$y$", **QUICK)
    shown = fit.summary()._repr_html_()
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
    assert text.startswith("Ship: the average 'y' falls from 0.0")
    assert sentences(text)[2].endswith("or more sees 'y' rise.")


def test_a_margin_that_no_binary_outcome_can_lose_draws_a_warning():
    frame = trial(0, 2_000).with_columns(pl.col("y") > 0)
    with pytest.warns(TecvarWarning, match=r"margin=0\.02.*percent=True"):
        frame.tecvar.fit("a", "y", randomized=True, learner="linear").summary(2)


def overlapping_harms():
    """Tablets lose 6 on average, and the free plan loses exactly 1 on the other devices."""
    row = np.arange(16_000)
    a, is_tablet, is_free = row % 2, row // 4 % 5 == 0, row // 20 % 4 == 0
    noise = np.random.default_rng(0).normal(size=16_000)[row // 4] * (1 - 2 * (row // 2 % 2))
    effect = np.select([is_tablet & is_free, is_tablet, is_free], [-3, -7, -1], 1)
    frame = pl.DataFrame(
        {
            "a": a,
            "device": np.where(is_tablet, "tablet", "phone"),
            "plan": np.where(is_free, "free", "paid"),
            "y": 20 + a * effect + noise,
        }
    )
    return frame.tecvar.fit("a", "y", cate=0, propensity=0.5, mu0=20, mu1=20)


def test_a_later_rule_is_told_as_a_finding_on_the_rows_that_the_earlier_ones_leave():
    fit = overlapping_harms()
    assert fit.decide(0.2)["decision"].item() == "ship_except"
    [second] = [text for text in sentences(fit.summary(0.2)) if "set aside" in text]
    assert second.startswith("Harm was found where plan is free (25% of the remaining rows), after")
    least = re.search(r"device is tablet were set aside: 'y' falls by at least ([\d.]+),", second)
    # The 3,200 rows lose exactly 1, and the limit lies 1.64 to 4 standard errors above that.
    assert 1.64 < (1 - float(least[1])) / (2 / np.sqrt(3_200)) < 4


def test_a_margin_in_percent_keeps_the_other_rows_in_percent():
    text = overlapping_harms().summary(1, percent=True)
    # A change of 1 is 5% of the control mean of 20.
    assert "unlike the estimate that it falls by 5%, from 20 to 19" in text
    assert "In the other rows, the average 'y' rises by 5%, from 20 to 21" in text
    assert re.findall(r"margin of ([\d.]*\d%?)", text) == ["1%", "1%"]
