"""Every option's type, default and meaning, declared once."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Protocol, TypeAlias, TypedDict

import polars as pl

# pandas columns may have labels that are not text.
Column: TypeAlias = str | int | tuple[Hashable, ...] | pl.Expr
Columns: TypeAlias = Column | Iterable[Column]
Names: TypeAlias = str | Iterable[str] | None
Numbers: TypeAlias = float | Iterable[float]
Prediction: TypeAlias = float | str | pl.Expr | None
# True is a percentage of the overall control mean, and "own" of the size of each group's own.
Percent: TypeAlias = bool | Literal["own"]
# This is a number in the outcome's units, a percentage such as "5%", or one for each outcome.
Margin: TypeAlias = float | str | Mapping[Any, float | str]

DEFAULT_ALPHAS = (0.05, 0.1, 0.25, 0.5, 0.75, 1.0)


class Estimator(Protocol):
    """A scikit-learn regressor or classifier."""

    def fit(self, *args: Any, **kwargs: Any) -> Any: ...


Learner: TypeAlias = Literal["auto", "linear", "boosting"] | Estimator


@dataclass(frozen=True)
class Option:
    default: Any
    meaning: str


class StudyOptions(TypedDict, total=False):
    """What the study is, and how its models are fitted."""

    covariates: Annotated[
        Columns | None,
        Option(
            None,
            "These columns, measured before treatment, define the subgroups, reduce variance as "
            "CUPED does, and adjust for confounders. The default is every column with no other "
            "role; [] means none.",
        ),
    ]
    effect_covariates: Annotated[
        Columns | None,
        Option(
            None,
            "The model of the conditional average treatment effect (CATE) uses only these "
            "covariates, by default all.",
        ),
    ]
    control: Annotated[
        object,
        Option(
            None,
            "This label marks the control arm, and a list is pooled. Usual labels, such as 0/1 or "
            "control/treatment, are inferred.",
        ),
    ]
    treated: Annotated[
        object,
        Option(
            None, "This label marks the treated arm. Each arm in a list is compared with control."
        ),
    ]
    randomized: Annotated[
        bool,
        Option(
            False,
            "Pass True for a randomized experiment, such as an A/B test. Otherwise each row's "
            "probability of treatment (propensity) is estimated.",
        ),
    ]
    propensity: Annotated[
        Prediction,
        Option(
            None,
            "This number or column is the known probability of treatment. Pass the planned share "
            "to test it for sample ratio mismatch.",
        ),
    ]
    weights: Annotated[
        Column | None,
        Option(None, "This column holds sampling weights. Rows of weight 0 are left out."),
    ]
    cluster: Annotated[
        Column | None,
        Option(
            None,
            "This column identifies the unit of randomization, such as a user with several rows. "
            "Standard errors are clustered by it.",
        ),
    ]
    strata: Annotated[
        Columns | None,
        Option(
            None,
            "Treatment was randomized within these columns' groups, such as sites, blocks, pairs "
            "or days. This implies randomized=True.",
        ),
    ]
    trim: Annotated[
        float | None,
        Option(
            None,
            "Rows whose propensity is below trim or above 1 - trim are left out, to improve "
            "overlap.",
        ),
    ]
    by: Annotated[
        Columns | None, Option(None, "Each group of these columns is analysed separately.")
    ]
    policy: Annotated[
        Column | None,
        Option(
            None,
            "This 0/1 column marks whom you would treat. The other rows count with an effect of 0.",
        ),
    ]
    higher_is_better: Annotated[
        bool | Mapping[str, bool],
        Option(
            True,
            "Pass False where lower is better, as for churn or latency, or pass a mapping by "
            "outcome. A negative effect always means harm.",
        ),
    ]
    event: Annotated[
        Column | Mapping[str, Column] | None,
        Option(
            None,
            "For a time-to-event outcome, this column is 1 if the event happened and 0 if the time "
            "is censored. Several outcomes need a mapping.",
        ),
    ]
    horizon: Annotated[
        float | Mapping[str, float] | None,
        Option(
            None,
            "A censored time is counted up to this limit, as in restricted mean survival time. By "
            "default, all arms reach it.",
        ),
    ]
    missing: Annotated[
        Literal["raise", "drop"],
        Option(
            "raise",
            "Missing values in the treatment or outcome raise an error. With 'drop' those rows are "
            "left out, which can bias the result.",
        ),
    ]
    learner: Annotated[
        Learner,
        Option(
            "auto",
            "Every model uses this learner unless it has its own: 'auto', 'linear', 'boosting' or "
            "a scikit-learn regressor.",
        ),
    ]
    outcome_learner: Annotated[
        Learner | None,
        Option(None, "This learner predicts the outcome. A 0/1 outcome may use a classifier."),
    ]
    cate_learner: Annotated[Learner | None, Option(None, "This learner predicts the CATE.")]
    propensity_learner: Annotated[
        Learner | None,
        Option(None, "This learner, which may be a classifier, predicts the propensity."),
    ]
    variance_learner: Annotated[
        Learner | None, Option(None, "This learner predicts the outcome's variance.")
    ]
    cate_method: Annotated[
        Literal["dr", "r", "ipw", "t"],
        Option(
            "dr",
            "The CATE is fitted by the DR-learner ('dr'), R-learner ('r'), inverse propensity "
            "weighting ('ipw') or T-learner ('t').",
        ),
    ]
    cate: Annotated[
        Prediction,
        Option(
            None,
            "This holds your own out-of-sample predictions of the CATE, as treated minus control.",
        ),
    ]
    mu0: Annotated[
        Prediction,
        Option(None, "This holds your own out-of-sample predictions of the outcome under control."),
    ]
    mu1: Annotated[
        Prediction,
        Option(
            None, "This holds your own out-of-sample predictions of the outcome under treatment."
        ),
    ]
    var0: Annotated[
        Prediction,
        Option(None, "This holds your own predictions of the outcome's variance under control."),
    ]
    var1: Annotated[
        Prediction,
        Option(None, "This holds your own predictions of the outcome's variance under treatment."),
    ]
    residual_variance: Annotated[
        Prediction,
        Option(
            None,
            "You assume that, given the covariates, individual effects have at most this variance.",
        ),
    ]
    folds: Annotated[
        int | str | pl.Expr,
        Option(5, "Cross-fitting uses this many folds, or the folds in this column."),
    ]
    cross_fit: Annotated[
        Literal["ring", "kfold", "none"],
        Option(
            "ring",
            "This chooses which folds train the CATE. With 'kfold' or 'none', confidence intervals "
            "can be too narrow.",
        ),
    ]
    repeats: Annotated[
        int, Option(1, "Results are averaged over this many random splits into folds.")
    ]
    seed: Annotated[int, Option(0, "This seeds the folds, the models and the simultaneous bands.")]
    max_train_rows: Annotated[
        int,
        Option(
            1_000_000,
            "Each model trains on at most this many rows. The estimates still use every row.",
        ),
    ]
    progress: Annotated[
        bool | None,
        Option(
            None,
            "True shows progress and False hides it. By default, long calls show it in a terminal "
            "or notebook.",
        ),
    ]


class QueryOptions(TypedDict, total=False):
    """Which bounds to report, and how."""

    alphas: Annotated[
        Numbers,
        Option(
            DEFAULT_ALPHAS,
            "The average effect is bounded for each of these worst-affected shares of people, in "
            "(0, 1].",
        ),
    ]
    bounds: Annotated[
        str | Iterable[str] | None,
        Option(
            None,
            "This names the bounds to report; 'sharp' gives the tightest pair that assumes "
            "nothing. The default depends on the outcome and options.",
        ),
    ]
    residual_range: Annotated[
        Numbers | None,
        Option(
            None, "You assume that each individual's effect is within this distance of the CATE."
        ),
    ]
    rho: Annotated[
        Numbers,
        Option(
            -1.0,
            "You assume that, given the covariates, a person's treated and control outcomes "
            "correlate by at least this much. -1 assumes nothing.",
        ),
    ]
    relative: Annotated[bool, Option(False, "True subtracts the average effect from each bound.")]
    percent: Annotated[
        bool, Option(False, "True gives effects as a percentage of the control mean.")
    ]
    level: Annotated[float, Option(0.95, "Intervals are two-sided, at this confidence level.")]
    simultaneous: Annotated[
        bool, Option(False, "True widens each bound's intervals to hold at all alphas at once.")
    ]
    monotone: Annotated[
        bool, Option(False, "True sorts each bound's values so that they rise with alpha.")
    ]


class AllOptions(StudyOptions, QueryOptions, total=False):
    """The options of a one-step `cvar_bounds` call."""


class HarmOptions(TypedDict, total=False):
    """Which groups are searched for harm, and how sure the result must be."""

    min_share: Annotated[
        float | Mapping[str, float],
        Option(
            0.1,
            "Groups with at least this share of the rows must be shown to be within the "
            "non-inferiority margin; 1 asks that of the average alone. It may be a mapping by "
            "outcome.",
        ),
    ]
    among: Annotated[
        Names,
        Option(
            None,
            "Only these covariates define the groups. The default is the fit's effect_covariates.",
        ),
    ]
    level: Annotated[float, Option(0.95, "The result holds at this confidence level.")]
    percent: Annotated[
        Percent,
        Option(
            False,
            "True reads the margin and the effects as a percentage of the overall control mean, "
            "and 'own' as a percentage of each group's own.",
        ),
    ]
    planned_rows: Annotated[
        int | None,
        Option(
            None,
            "For sequential testing, pass the number of rows that each comparison is planned to "
            "reach. The result then stays valid over any number of interim analyses.",
        ),
    ]


class DecisionOptions(HarmOptions, total=False):
    """The options of a decision over all outcomes."""

    goal: Annotated[
        Names,
        Option(
            None,
            "This outcome, or each one in a list, must be shown to improve. The other outcomes are "
            "guardrails, which need only stay within their margins.",
        ),
    ]


class PlanOptions(TypedDict, total=False):
    """What is expected of a study that has not been run yet, and how it will be run."""

    effect: Annotated[
        Margin,
        Option(
            0,
            "You expect this benefit in every group. Write it like a margin, such as 0.5 or '2%'.",
        ),
    ]
    min_share: Annotated[
        Numbers | Mapping[Any, Numbers],
        Option(
            (1, 0.25, 0.1),
            "Each share gets a sample size, to show that groups so large are within the "
            "non-inferiority margin. 1 means the average alone.",
        ),
    ]
    covariates: Annotated[
        Columns | None,
        Option(
            None,
            "The study will use these columns to define groups and reduce variance (CUPED). "
            "Without them, only the average is planned for.",
        ),
    ]
    cluster: Annotated[
        Column | None, Option(None, "This column identifies the study's unit of randomization.")
    ]
    higher_is_better: Annotated[
        bool | Mapping[Any, bool],
        Option(
            True,
            "Pass False where lower is better, as for churn or latency, or pass a mapping by "
            "outcome. A negative effect always means harm.",
        ),
    ]
    treated_share: Annotated[float, Option(0.5, "The study will treat this share of its rows.")]
    power: Annotated[
        float,
        Option(0.8, "Each outcome has this probability of being shown to be within its margin."),
    ]
    level: Annotated[float, Option(0.95, "The decision will use this confidence level.")]
    sequential: Annotated[
        bool,
        Option(
            False, "True sizes the study for sequential testing. Pass the result as planned_rows."
        ),
    ]
    seed: Annotated[int, Option(0, "This seeds the models and the simulated studies.")]


def declared(options: type) -> dict[str, Option]:
    return {name: hint.__metadata__[0] for name, hint in options.__annotations__.items()}


def estimates_propensity(options: StudyOptions) -> bool:
    return not options["randomized"] and options["propensity"] is None


def ranks_in_sample(options: StudyOptions) -> bool:
    return options["cross_fit"] == "none" and options["cate"] is None


def for_outcome(options: StudyOptions, name: str) -> StudyOptions:
    """Return the options with this outcome's own direction, as each comparison holds them."""
    if not isinstance(flags := options["higher_is_better"], Mapping):
        return options
    return {**options, "higher_is_better": flags.get(name, True)}


def orientation(options: StudyOptions) -> int:
    """Return the sign that the outcome is multiplied by, so that higher is better."""
    return 1 if options["higher_is_better"] else -1
