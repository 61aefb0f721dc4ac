"""Trains the propensity, outcome and CATE models on the training sample."""

from functools import partial

import numpy as np

from tecvar_frames.columns.ratio import DENOMINATOR
from tecvar_frames.core.arrays import Floats, constant
from tecvar_frames.core.options import StudyOptions, estimates_propensity
from tecvar_frames.core.threads import threaded
from tecvar_frames.crossfit.folds import training_folds
from tecvar_frames.crossfit.regression import Design, Regression
from tecvar_frames.crossfit.scores import dr_score
from tecvar_frames.crossfit.scoring import Predictor
from tecvar_frames.crossfit.trainer import Trainer, blocks_of, learner_for
from tecvar_frames.features.extremes import Extremes, find_extremes
from tecvar_frames.learners.linear import fit_fixed_effects
from tecvar_frames.learners.task import Blend, Constant, Model, Role


def needs_models(options: StudyOptions) -> bool:
    return estimates_propensity(options) or options["mu0"] is None or options["cate"] is None


def train(sample: Predictor, design: Design, trainer: Trainer) -> None:
    """Gives `sample` every model whose predictions the user did not supply.

    Each is added as soon as it is fitted, since the later ones need its predictions.
    """
    options, rows = trainer.options, sample.folded.rows
    others = partial(training_folds, count=sample.blocks.folds, scheme="kfold")
    if not (options["randomized"] or "propensity" in rows.given):
        models = sample.shared.once("propensity models", lambda: train_propensity(design, trainer))
        sample.models = sample.models.adding(propensity=models)
    if DENOMINATOR in rows.given:
        sample.models = sample.models.adding(**_train_ratio(design, trainer, _extremes(sample)))
        return
    if "mu0" not in rows.given:
        binary = sample.context.binary
        extremes = [] if binary else _extremes(sample)
        regression = Regression("outcome", design, rows.outcome, binary, extremes)
        if _pools_arms(options, sample):
            sample.models = sample.models.adding(pooled=trainer.per_fold(regression, others))
        else:
            mu0, mu1 = _train_means(regression, trainer)
            sample.models = sample.models.adding(mu0=mu0, mu1=mu1)
    if "cate" not in rows.given:
        if sample.features(for_effect=True) is not design.features:
            design = sample.design(for_effect=True)
        sample.models = sample.models.adding(cate=_train_cate(sample, design, trainer))


def _extremes(sample: Predictor) -> list[Extremes]:
    return sample.shared.once("extremes", lambda: find_extremes(sample.features()))


def train_propensity(design: Design, trainer: Trainer) -> list[Model]:
    treated = design.folded.rows.treated.astype(np.float64)
    others = partial(training_folds, count=design.blocks.folds, scheme="kfold")
    return trainer.per_fold(Regression("propensity", design, treated, binary=True), others)


def _train_means(regression: Regression, trainer: Trainer) -> list[list[Model]]:
    """Each arm's models. A large category that may confound gets fixed effects first."""
    design = regression.design
    others = partial(training_folds, count=design.blocks.folds, scheme="kfold")
    built_in = isinstance(learner_for("outcome", trainer.options), str)
    if not (estimates_propensity(trainer.options) and built_in and design.features.encoder.large):
        return [trainer.per_fold(regression, others, [arm]) for arm in (0, 1)]

    def one_fold(fold: int) -> list[Model]:
        levels = fit_fixed_effects(regression.examples(blocks_of(others(fold))))
        target = regression.target - levels(design.features)
        rest = Regression("outcome", design, target, extremes=regression.extremes)
        fitted = (trainer.fit(rest, blocks_of(others(fold), [arm])) for arm in (0, 1))
        return [Blend([(1, levels), (1, model)]) for model in fitted]

    pairs = threaded(one_fold, range(design.blocks.folds), len(regression.target))
    return [list(models) for models in zip(*pairs, strict=True)]


def _train_ratio(
    design: Design, trainer: Trainer, extremes: list[Extremes]
) -> dict[str, list[Model]]:
    """Return each arm's models of both parts. No row has an effect, so all rows rank alike."""
    rows = design.folded.rows
    (mu0, mu1), (below0, below1) = (
        _train_means(Regression("outcome", design, target, extremes=extremes), trainer)
        for target in (rows.outcome, rows.given[DENOMINATOR])
    )
    cate: list[Model] = [Constant(0.0)] * design.blocks.folds
    return {"mu0": mu0, "mu1": mu1, "denominator0": below0, "denominator1": below1, "cate": cate}


def _pools_arms(options: StudyOptions, sample: Predictor) -> bool:
    """One model of both arms learns the baseline from twice the rows. Its means lean on the
    CATE, which must then be out of fold and on the outcome's scale."""
    return (
        "propensity" not in sample.models
        and np.ptp(sample["propensity"]) == 0
        and options["cate"] is None
        and options["effect_covariates"] is None
        and options["cross_fit"] != "none"
        and options["cate_method"] in ("dr", "r")
        and all(isinstance(learner_for(role, options), str) for role in ("outcome", "cate"))
    )


def _train_cate(sample: Predictor, design: Design, trainer: Trainer) -> list[Model]:
    options, rows, propensity = trainer.options, sample.folded.rows, sample["propensity"]
    method = options["cate_method"]
    trains_on = partial(training_folds, count=sample.blocks.folds, scheme=options["cross_fit"])
    if method == "t":
        role: Role = "outcome" if options["cate_learner"] is None else "cate"
        regression = Regression(role, design, rows.outcome, sample.context.binary)
        pairs = zip(
            *(trainer.per_fold(regression, trains_on, [arm]) for arm in (0, 1)), strict=True
        )
        return [Blend([(-1, control), (1, treated)]) for control, treated in pairs]
    if method == "ipw":
        mu0 = mu1 = constant(0, len(rows))
    elif "pooled" in sample.models:
        mu0 = mu1 = sample["pooled"]
    else:
        mu0, mu1 = sample["mu0"], sample["mu1"]
    if method == "r":
        surprise = rows.treated - propensity
        target: Floats = (rows.outcome - mu0 - propensity * (mu1 - mu0)) / surprise
        design = design.reweighted(surprise**2)
    else:
        target = dr_score(rows.treated, rows.outcome, propensity, mu0, mu1)
        if isinstance(learner_for("cate", options), str) and np.ptp(propensity) > 0:
            # The score's variance goes as 1/(e(1 - e)); a few extreme rows would rule the fit.
            design = design.reweighted(propensity * (1 - propensity))
    return trainer.per_fold(Regression("cate", design, target), trains_on)
