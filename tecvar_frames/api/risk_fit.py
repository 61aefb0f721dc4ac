"""`RiskFit`: models fitted once, to be asked many questions."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, Generic, NoReturn, TypeVar, Unpack, cast

import numpy as np
import polars as pl

from tecvar_frames.api.signatures import documents
from tecvar_frames.columns.results import Schema, stack
from tecvar_frames.core import files, option_checks
from tecvar_frames.core.errors import TecvarError, listing
from tecvar_frames.core.options import DEFAULT_ALPHAS, Numbers, QueryOptions
from tecvar_frames.questions import curves, diagnostics, row_scores, who
from tecvar_frames.questions.comparison import FittedComparison
from tecvar_frames.questions.query import Query, make_query
from tecvar_frames.questions.thin_tails import thin_tails
from tecvar_frames.report import figures, page
from tecvar_frames.report.contents import make_page
from tecvar_frames.report.summary import Summary, findings, study_notes, summarise
from tecvar_frames.study.answers import COUNT, bounds_table, check_outcomes, thin_at
from tecvar_frames.study.messages import gather, warn_all
from tecvar_frames.study.study import Comparison, Study

Frame = TypeVar("Frame", covariant=True)


class RiskFit(Generic[Frame]):
    """A fitted study. Make one with `frame.tecvar.fit(...)` or `tecvar_frames.fit(...)`.

    Tables come back in the kind of frame that went in. In front of their own columns come the
    `by` columns, then `outcome` and `arm` where several were asked for.
    """

    def __init__(self, study: Study) -> None:
        self._study = study
        self._comparisons = list(study.comparisons())
        self._warnings = study.warnings + gather(
            (comparison.label, comparison.warnings) for comparison in self._comparisons
        )
        warn_all(self._warnings)

    @documents(QueryOptions)
    def cvar_bounds(self, **options: Unpack[QueryOptions]) -> Frame:
        """Bounds on the average effect among the worst-affected share alpha of people.

        One row per alpha, bound and parameter, with `estimate`, `se`, `ci_low`, `ci_high` and
        `n`. A negative value means harm.
        """
        option_checks.refuse_unknown(options, QueryOptions)
        return self._deliver(*bounds_table(self._study, self._comparisons, self._query(**options)))

    def ite_interval(
        self,
        alphas: Numbers = DEFAULT_ALPHAS,
        *,
        lower: str | None = None,
        upper: str | None = None,
        residual_range: float | None = None,
        rho: float = -1.0,
        level: float = 0.95,
    ) -> Frame:
        """Where the CVaR of the individual effect lies: `alpha`, `ci_low` and `ci_high`.

        By default it spans the tightest bounds that assume nothing: the binary pair for a 0/1
        outcome, else `lower_variance` and `upper`. Name others with `lower` and `upper`. Passing
        `residual_range` or `rho` picks the lower bound that uses it.
        """
        for side, name in (("lower", lower), ("upper", upper)):
            if name is not None and not str(name).startswith(side):
                raise TecvarError(
                    f"{side} must name a bound that starts with {side!r}, not {name!r}."
                )
        base = self._query(alphas=alphas, residual_range=residual_range, rho=rho, level=level)
        if any(len(values) > 1 for values in base.parameters.values()):
            raise TecvarError(
                "ite_interval takes one residual_range and one rho. Call it per value."
            )
        if lower is None and residual_range is not None:
            lower = "lower_range"
        elif lower is None and base.parameters["rho"] != [-1.0]:
            lower = "lower_variance"
        named = [name for name in (upper, lower) if name] or None
        check_outcomes(self._study, self._query(bounds=named, residual_range=residual_range))

        def table(fitted: FittedComparison | None, comparison: Comparison) -> pl.DataFrame:
            binary = comparison.binary
            usual = ("upper_binary", "lower_binary") if binary else ("upper", "lower_variance")
            query = replace(base, named=[upper or usual[0], lower or usual[1]])
            return curves.ite_interval(fitted, query, binary=binary)

        return self._answer(curves.ITE_INTERVAL, table, thin_at(base.alphas))

    def interquantile(
        self, edges: Numbers = (0, 0.25, 0.5, 0.75, 1), *, level: float = 0.95
    ) -> Frame:
        """The mean effect between neighbouring quantiles `edges` of the predicted effect."""
        cuts = np.array(option_checks.shares("edges", edges, allow_zero=True))
        if len(cuts) < 2:
            raise TecvarError("edges needs at least two distinct values, such as [0, 0.5, 1].")
        level = option_checks.confidence_level(level)

        def warning(fitted: FittedComparison) -> str | None:
            thin = thin_tails(fitted, np.diff(cuts), lowest=False)
            spans = (f"{cuts[i]:g} to {cuts[i + 1]:g}" for i in np.flatnonzero(thin.where))
            return thin.sentence(f"from {listing(spans, quote=False)}") if thin.lacking else None

        return self._answer(
            curves.INTERQUANTILE | COUNT,
            lambda fitted, _: curves.interquantile(fitted, cuts, level),
            warning,
        )

    def fraction_harmed(self, *, level: float = 0.95) -> Frame:
        """For 0/1 outcomes: `lower` and `upper` bounds on the share of individuals harmed.

        Of several outcomes, it reports on those that are 0/1.
        """
        level = option_checks.confidence_level(level)
        binary = [comparison for comparison in self._comparisons if comparison.binary]
        if not binary:
            names = listing(ref.name for ref in self._study.binary)
            raise TecvarError(
                f"fraction_harmed needs an outcome that is 0 or 1, and {names} has other values. "
                "Use cvar_bounds, or define a 0/1 outcome such as pl.col(...) > 0."
            )
        table = self._study.tabulate(
            binary,
            curves.FRACTION_HARMED | COUNT,
            lambda fitted, _: curves.fraction_harmed(fitted, level),
            thin_at(np.ones(1)),
        )
        return self._deliver(*table)

    def outcome_cvar(self, alphas: Numbers = DEFAULT_ALPHAS, *, level: float = 0.95) -> Frame:
        """The mean of the worst share alpha of outcomes: `control`, `treated` and `difference`.

        The two tails hold different people, so the difference is no one's effect.
        """
        query = self._query(alphas=alphas, level=level)
        return self._answer(
            curves.OUTCOME_CVAR | COUNT,
            lambda fitted, _: curves.outcome_cvar(fitted, query.alphas, query.level),
            thin_at(query.alphas, ranked=False),
        )

    def profile(self, alpha: float = 0.1) -> Frame:
        """Each covariate's mean in the `worst` share alpha and in the `rest`, largest gap first.

        It describes whom the model ranks lowest, whether or not they are truly worse off.
        """
        share, *others = option_checks.shares("alpha", alpha)
        if others or share == 1:
            raise TecvarError(
                "profile takes one alpha below 1, so that there is a rest to compare."
            )
        return self._answer(who.PROFILE, lambda fitted, _: who.profile(fitted, share))

    def effect_modifiers(self, *, level: float = 0.95) -> Frame:
        """The best linear projection of the effect on the effect covariates, with intervals.

        Slopes are per unit of a covariate, and against a category's commonest level.
        """
        level = option_checks.confidence_level(level)
        return self._answer(
            who.EFFECT_MODIFIERS, lambda fitted, _: who.effect_modifiers(fitted, level)
        )

    def diagnostics(self) -> Frame:
        """Overlap, balance, sample ratio, model fit and CATE signal. `flag` marks what to read."""
        return self._answer(
            diagnostics.DIAGNOSTICS, lambda fitted, _: diagnostics.diagnostics(fitted)
        )

    def scores(self, *, repeat: int = 0) -> Frame:
        """Per input row, in order: `fold`, `propensity`, `mu0`, `mu1`, `cate` and `dr_score`.

        Rows that were left out hold nulls. Several outcomes or arms give a block of rows each.
        `repeat` picks one of the `repeats`.
        """
        study, request = self._study, self._study.request
        repeat = option_checks.whole_number("repeat", repeat, 0, study.options["repeats"] - 1)
        blocks: dict[tuple[Any, ...], list[FittedComparison]] = {}
        for comparison in self._comparisons:
            members = blocks.setdefault(comparison.keys[len(comparison.group) :], [])
            members += [comparison.fitted] if comparison.fitted else []
        tables = [
            row_scores.row_scores(members, study.height, repeat, study.plan.fold_labels)
            for members in blocks.values()
        ]
        columns = list(request.schema(row_scores.SCORES).items())[len(request.roles.by) :]
        result: Any = self._deliver(stack(pl.Schema(columns), list(blocks), tables), [])
        if study.index is not None:
            index = study.index()
            result.index = index.append([index] * (len(tables) - 1)) if len(tables) > 1 else index
        return cast(Frame, result)

    def summary(self, *, level: float = 0.95) -> str:
        """The average effect, whether some group is harmed, and any warning, in plain words."""
        found = findings(self._study, self._comparisons, option_checks.confidence_level(level))
        return summarise(found, study_notes(self._study, self._comparisons), self._warnings)

    def report(self, path: str | os.PathLike[str], *, level: float = 0.95) -> Path:
        """Write one HTML file that works offline, and return its path.

        It holds the verdict, curves, table, who is affected, diagnostics, warnings, options and
        versions. If the write fails, an existing file stays whole. Without Matplotlib, the page
        has no curves.
        """
        target, query = files.writable_path(path), self._query(level=level)
        if not (plots := figures.has_matplotlib()):
            warn_all([f"The report has no curves. {figures.INSTALL_HINT}"])
        content = make_page(self._study, self._comparisons, self._warnings, query)
        files.write_whole(target, page.render(content, plots=plots))
        return target

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return Summary(self.summary())._repr_html_()

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "A RiskFit cannot be pickled or copied. Store its tables instead: scores() can be "
            "passed back in as cate=, mu0=, mu1= and propensity=."
        )

    def _query(self, **options: Any) -> Query:
        given = self._study.options["residual_variance"] is not None
        return make_query(options, given_variance=given)

    def _answer(
        self,
        columns: Schema,
        table: Callable[[FittedComparison | None, Comparison], pl.DataFrame],
        warning: Callable[[FittedComparison], str | None] = lambda _: None,
    ) -> Frame:
        return self._deliver(*self._study.tabulate(self._comparisons, columns, table, warning))

    def _deliver(self, table: pl.DataFrame, warnings: list[str]) -> Frame:
        warn_all(warnings)
        return cast(Frame, self._study.request.source.export(table))
