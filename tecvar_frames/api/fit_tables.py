"""Defines the methods of `RiskFit` that give a table of estimates."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Unpack, cast

import numpy as np

from tecvar_frames.api.fit_content import FitContent, Frame
from tecvar_frames.api.signatures import documents
from tecvar_frames.core import option_checks
from tecvar_frames.core.errors import TecvarError
from tecvar_frames.core.options import DEFAULT_ALPHAS, Names, Numbers, Percent, QueryOptions
from tecvar_frames.harm.criteria import covariate_names
from tecvar_frames.inference.scale import scale_of
from tecvar_frames.questions import curves, diagnostics, modifiers, profile, rollout
from tecvar_frames.questions.answers import (
    COUNT,
    bounds_table,
    check_outcomes,
    scores_table,
    thin_at,
    thin_between,
)
from tecvar_frames.questions.breakdown import BREAKDOWN, breakdown
from tecvar_frames.questions.named_groups import parse_rules
from tecvar_frames.questions.query import interval_bounds, loss_margin


class TableMethods(FitContent[Frame]):
    @documents(QueryOptions)
    def cvar_bounds(self, **options: Unpack[QueryOptions]) -> Frame:
        """Bound the average effect among the worst-affected share alpha of people (the CVaR).

        The table has a row for each alpha, bound and parameter, with `estimate`, `se`, `ci_low`,
        `ci_high` and `n`. A negative value means harm.
        """
        option_checks.refuse_unknown(options, QueryOptions)
        with self._working():
            return self._deliver(
                *bounds_table(self._study, self._of_individuals, self._query(**options))
            )

    def ite_interval(
        self,
        alphas: Numbers = DEFAULT_ALPHAS,
        *,
        lower: str | None = None,
        upper: str | None = None,
        residual_range: float | None = None,
        rho: float = -1.0,
        level: float = 0.95,
        percent: bool = False,
    ) -> Frame:
        """Give a confidence interval for the CVaR of the individual treatment effect (ITE).

        The table has `alpha`, `ci_low` and `ci_high`. By default the interval spans `lower_sharp`
        and `upper_sharp`, which are the tightest bounds that assume nothing. You can name others
        with `lower` and `upper`. If you pass `residual_range` or `rho`, the lower bound that uses
        it is chosen.
        """
        base = self._query(
            alphas=alphas, residual_range=residual_range, rho=rho, level=level, percent=percent
        )
        named = interval_bounds(base, lower, upper)
        check_outcomes(self._study, self._query(bounds=named, residual_range=residual_range))
        query = replace(base, named=named)
        return self._answer(
            curves.ITE_INTERVAL,
            lambda fitted, comparison: curves.ite_interval(fitted, query, binary=comparison.binary),
            [thin_at(query.alphas)],
            scale=query.scale,
        )

    def interquantile(
        self,
        edges: Numbers = (0, 0.25, 0.5, 0.75, 1),
        *,
        level: float = 0.95,
        percent: bool = False,
    ) -> Frame:
        """Estimate the average effect between neighbouring quantiles of the predicted effect.

        `edges` lists the quantiles. The results are also known as sorted group average treatment
        effects (GATES).
        """
        cuts = np.array(option_checks.shares("edges", edges, allow_zero=True))
        if len(cuts) < 2:
            raise TecvarError("edges needs at least two distinct values, such as [0, 0.5, 1].")
        query = self._query(level=level, percent=percent)
        return self._answer(
            curves.INTERQUANTILE | COUNT,
            lambda fitted, _: curves.interquantile(
                fitted, cuts, query.level, percent=query.percent
            ),
            [thin_between(cuts)],
            scale=query.scale,
        )

    def fraction_harmed(self, margin: float | None = None, *, level: float = 0.95) -> Frame:
        """Bound the share of individuals who lose more than `margin`, from below and from above.

        If you pass no margin, any loss counts. A fit that mixes 0/1 outcomes with others then
        reports only the 0/1 ones.
        """
        level = option_checks.confidence_level(level)
        loss = loss_margin(0 if margin is None else margin)
        binary = [comparison for comparison in self._comparisons if comparison.binary]
        return self._answer(
            curves.FRACTION_HARMED | COUNT,
            lambda fitted, _: curves.fraction_harmed(fitted, loss, level),
            [thin_at(np.ones(1))],
            comparisons=binary if margin is None else None,
        )

    def sensitivity(
        self,
        alphas: Numbers = DEFAULT_ALPHAS,
        odds_ratios: Numbers = (1, 1.25, 1.5, 2, 3),
        *,
        level: float = 0.95,
        percent: bool = False,
    ) -> Frame:
        """Run a sensitivity analysis of the bound `upper` for unmeasured confounding.

        A confounder may multiply or divide the odds of treatment by up to each of `odds_ratios`.
        Where `ci_high` stays below zero, that much confounding cannot explain the harm.
        """
        query = self._query(alphas=alphas, level=level, percent=percent)
        ratios = option_checks.odds_ratios(odds_ratios)
        return self._answer(
            curves.SENSITIVITY | COUNT,
            lambda fitted, _: curves.sensitivity(fitted, query, ratios),
            [thin_at(query.alphas)],
            scale=query.scale,
        )

    def rollout(
        self, alphas: Numbers = DEFAULT_ALPHAS, *, level: float = 0.95, percent: bool = False
    ) -> Frame:
        """Estimate the gain from excluding the share alpha with the lowest predicted effect.

        The gain is per person, and is relative to treating everyone. To apply it, exclude the new
        rows whose `predict` is at or below `threshold`, which is always in the outcome's units.
        """
        query = self._query(alphas=alphas, level=level, percent=percent)
        return self._answer(
            rollout.ROLLOUT | COUNT,
            lambda fitted, _: rollout.rollout(fitted, query),
            [thin_at(query.alphas), partial(rollout.tie_warning, alphas=query.alphas)],
            scale=query.scale,
        )

    def outcome_cvar(self, alphas: Numbers = DEFAULT_ALPHAS, *, level: float = 0.95) -> Frame:
        """Estimate the mean of the worst share alpha of outcomes in each arm.

        The column `term` is `control`, `treated` or `difference`. The two tails hold different
        people, so their difference is not any group's treatment effect.
        """
        query = self._query(alphas=alphas, level=level)
        return self._answer(
            curves.OUTCOME_CVAR | COUNT,
            lambda fitted, _: curves.outcome_cvar(fitted, query.alphas, query.level),
            [thin_at(query.alphas, ranked=False)],
            scale=query.scale,
        )

    def profile(self, alpha: float = 0.1) -> Frame:
        """Compare each covariate's mean in the `worst` share alpha with its mean in the `rest`.

        The largest standardised difference comes first. The table describes the people whom the
        model ranks lowest, whether or not they are truly worse off.
        """
        share, *others = option_checks.shares("alpha", alpha)
        if others or share == 1:
            raise TecvarError(
                "profile takes one alpha below 1, so that there is a rest to compare."
            )
        return self._answer(profile.PROFILE, lambda fitted, _: profile.profile(fitted, share))

    def effect_modifiers(self, *, level: float = 0.95, percent: bool = False) -> Frame:
        """Estimate the best linear projection of the effect on the effect covariates.

        A number's slope is per unit of that number. A category's levels are each compared with its
        most common level.
        """
        query = self._query(level=level, percent=percent)
        return self._answer(
            modifiers.EFFECT_MODIFIERS,
            lambda fitted, _: modifiers.effect_modifiers(
                fitted, query.level, percent=query.percent
            ),
            scale=query.scale,
        )

    def breakdown(
        self,
        covariates: Names = None,
        *,
        rules: Mapping[str, str] | None = None,
        level: float = 0.95,
        percent: Percent = False,
    ) -> Frame:
        """Run a subgroup analysis, with the effect in each level or quartile of each covariate.

        It covers `covariates`, or by default the effect covariates. The intervals are for
        prespecified subgroups, and are not corrected for multiple comparisons, so use `segments`
        to search for harm. `p_interaction` tests that a covariate's levels share one effect.
        A positive estimate is always a benefit, while the two means are in the outcome's own
        direction. Call `.tecvar.plot()` on the table for a forest plot.

        `rules` maps names to the text of rules, as in `{"elderly": '"age" > 75'}`. Each gets a row
        with a null `covariate`, whose `p_interaction` tests the group against all other rows.
        Without `covariates`, the table holds only those rows.
        """
        known = [covariate.name for covariate in self._study.plan.covariates]
        names = None if covariates is None else covariate_names("covariates", covariates, known)
        groups = {} if rules is None else parse_rules(rules, self._study.plan.covariates)
        if names is None and rules is not None:
            names = ()
        level, scale = option_checks.confidence_level(level), scale_of(percent)
        return self._answer(
            BREAKDOWN,
            lambda fitted, _: breakdown(fitted, names, groups, level, scale),
            scale=scale,
            breakdown_level=level,
            comparisons=self._comparisons,
        )

    def diagnostics(self) -> Frame:
        """Check overlap, covariate balance, the sample ratio, model fit and the CATE's signal.

        The column `flag` marks the rows that need your attention.
        """
        return self._answer(
            diagnostics.DIAGNOSTICS,
            lambda fitted, _: diagnostics.diagnostics(fitted),
            comparisons=self._comparisons,
        )

    def scores(self, *, repeat: int = 0) -> Frame:
        """Return each input row's `fold`, `propensity`, `mu0`, `mu1`, `cate` and `dr_score`.

        Rows that were left out hold nulls. Several outcomes or arms give a block of rows each.
        `repeat` picks one of the `repeats`. The order is the one in which the rows were read: a
        lazy join or group_by may give another next time, so collect or sort such a frame first.
        """
        repeat = option_checks.whole_number("repeat", repeat, 0, self._study.options["repeats"] - 1)
        with self._working():
            return cast(Frame, scores_table(self._study, self._of_individuals, repeat))
