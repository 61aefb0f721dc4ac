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
# True is a percentage of everyone's control mean, and "own" of the size of each group's own.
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
        Option(None, "Measured before treatment; [] is allowed. None: all with no other role."),
    ]
    effect_covariates: Annotated[
        Columns | None, Option(None, "The covariates that the CATE may use. None: all of them.")
    ]
    control: Annotated[
        object, Option(None, "The control arm's label, or a list to pool. None: inferred.")
    ]
    treated: Annotated[
        object,
        Option(None, "The treated arm's label, or a list to compare each with control."),
    ]
    randomized: Annotated[
        bool, Option(False, "True: the propensity is the treated share. False: it is estimated.")
    ]
    propensity: Annotated[
        Prediction, Option(None, "The known chance of treatment: a number or a column.")
    ]
    weights: Annotated[Column | None, Option(None, "Sampling weights. A zero leaves the row out.")]
    cluster: Annotated[Column | None, Option(None, "The unit of assignment.")]
    strata: Annotated[
        Columns | None,
        Option(None, "Sites, blocks, pairs or days within which assignment was random."),
    ]
    trim: Annotated[
        float | None, Option(None, "Leave out rows whose propensity is outside [trim, 1 - trim].")
    ]
    by: Annotated[Columns | None, Option(None, "Run a separate analysis per group.")]
    policy: Annotated[
        Column | None, Option(None, "A 0/1 column: the risk of treating only those rows.")
    ]
    higher_is_better: Annotated[
        bool | Mapping[str, bool],
        Option(True, "False for churn or latency, or a mapping by outcome. Effects are benefits."),
    ]
    event: Annotated[
        Column | Mapping[str, Column] | None,
        Option(None, "The outcome is a time: 1 if it ended in the event, 0 if watching stopped."),
    ]
    horizon: Annotated[
        float | Mapping[str, float] | None,
        Option(None, "Count the time before the event up to here. None: one that all arms reach."),
    ]
    missing: Annotated[
        Literal["raise", "drop"], Option("raise", "What a null treatment or outcome does.")
    ]
    learner: Annotated[
        Learner, Option("auto", "'auto', 'linear', 'boosting' or a regressor, for all models.")
    ]
    outcome_learner: Annotated[
        Learner | None, Option(None, "For the outcome means; may be a classifier if 0/1.")
    ]
    cate_learner: Annotated[Learner | None, Option(None, "For the CATE.")]
    propensity_learner: Annotated[
        Learner | None, Option(None, "For the propensity; may be a classifier.")
    ]
    variance_learner: Annotated[Learner | None, Option(None, "For the outcome variances.")]
    cate_method: Annotated[
        Literal["dr", "r", "ipw", "t"],
        Option("dr", "Regress the 'dr' or 'ipw' score, minimise the 'r' loss, or 't': two models."),
    ]
    cate: Annotated[Prediction, Option(None, "Your own out-of-sample CATE, treated minus control.")]
    mu0: Annotated[Prediction, Option(None, "Your own out-of-sample mean under control.")]
    mu1: Annotated[Prediction, Option(None, "Your own out-of-sample mean under treatment.")]
    var0: Annotated[Prediction, Option(None, "Your own outcome variance under control.")]
    var1: Annotated[Prediction, Option(None, "Your own outcome variance under treatment.")]
    residual_variance: Annotated[
        Prediction, Option(None, "An assumed cap on the effect's variance given the covariates.")
    ]
    folds: Annotated[int | str | pl.Expr, Option(5, "How many folds, or a column that holds them.")]
    cross_fit: Annotated[
        Literal["ring", "kfold", "none"],
        Option("ring", "Which folds train the CATE. Only 'ring' keeps the intervals' level."),
    ]
    repeats: Annotated[int, Option(1, "Average over this many splits into folds.")]
    seed: Annotated[int, Option(0, "Seeds the folds, the models and the simultaneous bands.")]
    max_train_rows: Annotated[
        int, Option(1_000_000, "The most rows that one model trains on. All rows are scored.")
    ]
    progress: Annotated[
        bool | None, Option(None, "None: show on long work, at a terminal or in a notebook.")
    ]


class QueryOptions(TypedDict, total=False):
    """Which bounds to report, and how."""

    alphas: Annotated[
        Numbers, Option(DEFAULT_ALPHAS, "Shares of the worst affected, each in (0, 1].")
    ]
    bounds: Annotated[
        str | Iterable[str] | None,
        Option(None, "Names of bounds, or 'sharp'. None: those that suit the outcome and options."),
    ]
    residual_range: Annotated[
        Numbers | None, Option(None, "How far an individual's effect may lie from the CATE.")
    ]
    rho: Annotated[
        Numbers, Option(-1.0, "The potential outcomes' correlation; -1 assumes nothing.")
    ]
    relative: Annotated[bool, Option(False, "Subtract the average effect.")]
    percent: Annotated[bool, Option(False, "Give effects as a percentage of the control mean.")]
    level: Annotated[float, Option(0.95, "The two-sided confidence level.")]
    simultaneous: Annotated[bool, Option(False, "Make each bound's band hold at all alphas.")]
    monotone: Annotated[bool, Option(False, "Rearrange each bound to rise with alpha.")]


class AllOptions(StudyOptions, QueryOptions, total=False):
    """The options of a one-step `cvar_bounds` call."""


class HarmOptions(TypedDict, total=False):
    """Which groups are searched for harm, and how sure the result must be."""

    min_share: Annotated[
        float | Mapping[str, float],
        Option(0.1, "The smallest group to be cleared. 1: the average alone. May be by outcome."),
    ]
    among: Annotated[
        Names, Option(None, "The covariates that define the groups. None: the effect covariates.")
    ]
    level: Annotated[float, Option(0.95, "The confidence level.")]
    percent: Annotated[
        Percent,
        Option(False, "True: a percentage of everyone's control mean. 'own': of each group's."),
    ]
    planned_rows: Annotated[
        int | None,
        Option(None, "For sequential testing: the rows that the study is planned to reach."),
    ]


class DecisionOptions(HarmOptions, total=False):
    """The options of a decision over all outcomes."""

    goal: Annotated[Names, Option(None, "The outcome or outcomes that must be shown to improve.")]


class PlanOptions(TypedDict, total=False):
    """What is expected of a study that has not been run yet, and how it will be run."""

    effect: Annotated[
        Margin, Option(0, "The benefit that you expect in every group, written as a margin is.")
    ]
    min_share: Annotated[
        Numbers | Mapping[Any, Numbers],
        Option((1, 0.25, 0.1), "The smallest groups to be cleared. Each gets a row of the plan."),
    ]
    covariates: Annotated[
        Columns | None,
        Option(None, "Those that the study will use. With None, only the average is planned for."),
    ]
    cluster: Annotated[Column | None, Option(None, "The unit that the study will assign.")]
    higher_is_better: Annotated[
        bool | Mapping[Any, bool],
        Option(True, "False for churn or latency, or a mapping by outcome. Effects are benefits."),
    ]
    treated_share: Annotated[float, Option(0.5, "The share of the study that will be treated.")]
    power: Annotated[float, Option(0.8, "The chance that the study clears an outcome.")]
    level: Annotated[float, Option(0.95, "The confidence level that the decision will use.")]
    sequential: Annotated[
        bool, Option(False, "True gives the size to pass as planned_rows, for sequential testing.")
    ]
    seed: Annotated[int, Option(0, "Seeds the models and the simulated studies.")]


def declared(options: type) -> dict[str, Option]:
    return {name: hint.__metadata__[0] for name, hint in options.__annotations__.items()}


def estimates_propensity(options: StudyOptions) -> bool:
    return not options["randomized"] and options["propensity"] is None


def ranks_in_sample(options: StudyOptions) -> bool:
    return options["cross_fit"] == "none" and options["cate"] is None


def for_outcome(options: StudyOptions, name: str) -> StudyOptions:
    """With that outcome's own direction. Each comparison holds these."""
    if not isinstance(flags := options["higher_is_better"], Mapping):
        return options
    return {**options, "higher_is_better": flags.get(name, True)}


def orientation(options: StudyOptions) -> int:
    """What the outcome is multiplied by, so that higher is better."""
    return 1 if options["higher_is_better"] else -1
