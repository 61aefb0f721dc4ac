"""Who is analysed once strata, trimming and censoring have had their say."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from operator import add

from tecvar_frames.columns.plan import Covariate
from tecvar_frames.core.errors import TooSmallError
from tecvar_frames.core.options import StudyOptions, orientation
from tecvar_frames.core.parts import Parts
from tecvar_frames.crossfit.arm_counts import ArmCounts, count_arms
from tecvar_frames.crossfit.censoring import Censoring, round_down
from tecvar_frames.crossfit.folds import FoldSplitter, make_splitter, too_small
from tecvar_frames.crossfit.split import trimmed
from tecvar_frames.crossfit.strata import find_strata, stratum_covariate
from tecvar_frames.crossfit.trainer import Trainer, all_built_in
from tecvar_frames.crossfit.training import needs_models
from tecvar_frames.features.rows import Rows


@dataclass(frozen=True)
class LeftOut:
    one_armed_strata: int = 0
    one_armed_rows: int = 0
    trimmed_control: int = 0
    trimmed_treated: int = 0
    # These were censored before the horizon. The other rows are weighted to represent them.
    censored_control: int = 0
    censored_treated: int = 0
    # These rows are in arms that this comparison does not use.
    other_arms: int = 0

    @property
    def trimmed(self) -> int:
        return self.trimmed_control + self.trimmed_treated

    @property
    def censored(self) -> int:
        return self.censored_control + self.censored_treated


@dataclass(frozen=True)
class Population:
    rows: Parts[Rows]
    counts: ArmCounts
    covariates: Sequence[Covariate]
    left_out: LeftOut = field(default_factory=LeftOut)

    def splitter(self, trainer: Trainer) -> FoldSplitter:
        options = trainer.options
        folds = options["folds"] if isinstance(options["folds"], int) else None
        return make_splitter(
            self.counts, folds, self.covariates, orientation(options), trainer.seed
        )


def settle_population(everyone: Population, trainer: Trainer, strata_name: str) -> Population:
    options, population = trainer.options, everyone
    _refuse_too_small(population, options)
    if options["strata"] is not None:
        population = _within_strata(population, options, strata_name)
        fix = "Too little data is left in the strata that have both arms: use coarser strata. "
        _refuse_too_small(population, options, fix)
    if trim := options["trim"]:
        before, splitter = population.counts, population.splitter(trainer)
        rows = trimmed(population.rows, before, splitter, trainer, trim)
        population = _recounted(population, rows, options)
        control, treated = map(int, before.rows - population.counts.rows)
        left_out = replace(population.left_out, trimmed_control=control, trimmed_treated=treated)
        population = replace(population, left_out=left_out)
        fix = (
            f"trim={trim:g} leaves too little data, as the arms hardly overlap. Try a smaller "
            "value. "
        )
        _refuse_too_small(population, options, fix)
    return population


def follow_up(population: Population, horizon: float, offset: float, name: str) -> Censoring:
    """`offset` is what was subtracted from the times in the outcome of this `name`."""
    censoring = Censoring.of(population.rows, horizon - offset)
    for label, arm in zip(("control", "treated"), censoring.arms, strict=True):
        if not arm.reaches_horizon:
            shorter = round_down(censoring.well_reached() + offset)
            raise TooSmallError(
                f"The {label} arm does not reach the horizon of {horizon:g}: its longest {name!r} "
                f"is {arm.latest[-1] + offset:g}, so what happens later is unknown. Pass a time "
                f"that both arms reach, such as horizon={shorter:g}."
            )
    return censoring


def with_known_times(
    population: Population, censoring: Censoring, options: StudyOptions
) -> Population:
    """This comes last, as strata take their propensities from all who were assigned."""
    known = _recounted(population, population.rows.map(censoring.known_rows), options)
    _refuse_too_small(
        known, options, "Too many rows are censored before the horizon: try a shorter one. "
    )
    control, treated = map(int, population.counts.rows - known.counts.rows)
    left_out = replace(known.left_out, censored_control=control, censored_treated=treated)
    return replace(known, left_out=left_out)


def _refuse_too_small(population: Population, options: StudyOptions, cause: str = "") -> None:
    if reason := too_small(population.counts, options, fitting=needs_models(options)):
        raise TooSmallError(cause + reason)


def _within_strata(population: Population, options: StudyOptions, name: str) -> Population:
    strata = find_strata(population.rows, options)
    population = _recounted(population, population.rows.map(strata.apply), options)
    covariates = list(population.covariates)
    # A user's learner gets the columns that the user chose, and no others.
    if strata.any_large and all_built_in(options):
        covariates.append(stratum_covariate(name))
    left_out = replace(
        population.left_out,
        one_armed_strata=int((~strata.usable).sum()),
        one_armed_rows=int(strata.rows[~strata.usable].sum()),
    )
    return replace(population, covariates=covariates, left_out=left_out)


def _recounted(population: Population, rows: Parts[Rows], options: StudyOptions) -> Population:
    count = partial(count_arms, covariates=population.covariates, sign=orientation(options))
    return replace(population, rows=rows, counts=rows.reduce(count, add, "Counting"))
