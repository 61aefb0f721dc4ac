"""One split into folds, from checked rows to fitted models and stored scores."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from tecvar_frames.core.arrays import Floats, constant
from tecvar_frames.core.errors import TooSmallError
from tecvar_frames.core.option_checks import CERTAIN
from tecvar_frames.core.options import StudyOptions, estimates_propensity
from tecvar_frames.core.parts import LocalParts, Parts, collect
from tecvar_frames.core.shared_work import UNSHARED, SharedWork
from tecvar_frames.core.spill import SpillStore
from tecvar_frames.crossfit.arm_counts import ArmCounts
from tecvar_frames.crossfit.confounders import with_products, without_fine_modifiers
from tecvar_frames.crossfit.folds import (
    FoldedRows,
    FoldSplitter,
    in_folds,
    in_same_folds,
    make_splitter,
    too_small,
)
from tecvar_frames.crossfit.models import FoldModels, predict_folds
from tecvar_frames.crossfit.sample import draw_sample, sample_size
from tecvar_frames.crossfit.scores import Scores, in_score_order
from tecvar_frames.crossfit.scoring import Predictor, ScoringContext, coarsen, rank_grids
from tecvar_frames.crossfit.trainer import Trainer, all_built_in, uses_trees
from tecvar_frames.crossfit.training import needs_models, train, train_propensity
from tecvar_frames.crossfit.variances import VarianceModels, fit_variances, with_variances
from tecvar_frames.features.encoder_fitting import fit_encoder
from tecvar_frames.features.encoding import Encoder
from tecvar_frames.features.rows import Rows, alike_but_for_outcome
from tecvar_frames.learners.boosting import binned


@dataclass
class FittedSplit:
    rows: Parts[Rows]
    scores: Parts[Scores]
    # These load the training sample. Most readers need only its scores, which load faster.
    sample_rows: Callable[[], FoldedRows]
    sample_scores: Callable[[], Scores]
    models: FoldModels
    context: ScoringContext
    trainer: Trainer
    sample_is_all: bool
    counts: ArmCounts
    store: SpillStore
    # With the other outcomes that have these rows in these folds.
    shared: SharedWork = UNSHARED
    _variances: tuple[Parts[Scores], Callable[[], Scores]] | None = None

    @property
    def encoder(self) -> Encoder:
        return self.models.encoder

    @property
    def can_fit(self) -> bool:
        """Return whether the rows are enough to fit models. If not, all predictions were given."""
        return too_small(self.counts, self.trainer.options, fitting=True) is None

    def load_sample(self) -> tuple[FoldedRows, Scores]:
        return self.sample_rows(), self.sample_scores()

    def again(self, repeat: int) -> "FittedSplit":
        """The same rows in other folds, as `repeats` would have split them."""
        old = self.context.splitter
        trainer = replace(self.trainer, seed=(self.trainer.seed[0], repeat))
        splitter = make_splitter(self.counts, old.count, old.covariates, old.sign, trainer.seed)
        return cross_fit(
            self.rows,
            self.counts,
            splitter,
            trainer,
            self.store,
            binary=self.context.binary,
            variances=False,
        )

    def with_variances(self) -> tuple[Parts[Scores], Scores]:
        """The scores, and those of the sample, with var0 and var1 fitted unless supplied."""
        if (sample := self.sample_scores()).var0 is not None:
            return self.scores, sample
        if self._variances is None:
            self._variances = self._fit_variances()
        scores, sample_scores = self._variances
        return scores, sample_scores()

    def _fit_variances(self) -> tuple[Parts[Scores], Callable[[], Scores]]:
        folded, sample = self.load_sample()
        if reason := too_small(self.counts, self.trainer.options, fitting=True):
            raise TooSmallError(
                f"{reason} Or supply var0 and var1, so that no variance model is needed."
            )
        design = Predictor(self.context, folded, self.models).design()
        models, encoder = fit_variances(design, sample, self.trainer), self.encoder
        sample = with_variances(sample, models(design.features, sample))
        if self.sample_is_all:
            return self.scores.map(lambda _: sample).keep("Scoring"), self.store.put(sample)

        trees = self.context.trees

        def predict(rows: Rows, scores: Scores) -> list[Floats]:
            features = encoder.encode(in_score_order(rows, scores))
            return models(binned(features) if trees else features, scores)

        variances = self.rows.zip(self.scores, predict).keep("Scoring")
        return self.scores.zip(variances, with_variances), self.store.put(sample)


def cross_fit(
    rows: Parts[Rows],
    counts: ArmCounts,
    splitter: FoldSplitter,
    trainer: Trainer,
    store: SpillStore,
    *,
    binary: bool,
    variances: bool,
    shared: SharedWork = UNSHARED,
) -> FittedSplit:
    """Fit the models on the folds, and score every row.

    With `variances`, the variance models are fitted too, while each part is encoded anyway.
    """
    options = trainer.options
    folded, predictor = _start(rows, counts, splitter, trainer, shared, binary=binary)
    shared = predictor.shared
    sample, context, design = predictor.folded, predictor.context, None
    if needs_models(options):
        design = predictor.design()
        train(predictor, design, trainer)
    models, sample_scores = predictor.models, predictor.scores()
    variance_models = None
    if variances and design and options["var0"] is None:
        variance_models = fit_variances(design, sample_scores, trainer)
        sample_scores = with_variances(
            sample_scores, variance_models(design.features, sample_scores)
        )
    del predictor, design
    sample_is_all = rows.whole and len(sample.rows) == counts.total
    if sample_is_all:
        scores = rows.map(lambda _: sample_scores)
    else:
        scores = folded.numbered(partial(_score, context, models, variance_models, shared))
        if not rows.whole:
            scores = scores.map(partial(coarsen, grids=rank_grids(sample_scores, splitter.count)))
    load_rows, load_scores = _stored(sample, rows, store, shared), store.put(sample_scores)
    del sample
    return FittedSplit(
        rows,
        scores.keep("Scoring"),
        load_rows,
        load_scores,
        models,
        context,
        trainer,
        sample_is_all,
        counts,
        store,
        shared,
    )


def _stored(
    sample: FoldedRows, rows: Parts[Rows], store: SpillStore, shared: SharedWork
) -> Callable[[], FoldedRows]:
    """Store the sample. One that was drawn from a single part points into that part's frame."""
    if not store.spilling:
        return store.put(sample)
    load = store.put(sample.with_frame(pl.DataFrame()))
    if rows.whole:
        return lambda: load().with_frame(collect(rows, "Loading")[0].frame)
    load_frame = shared.once("kept sample", lambda: store.put(sample.rows.frame))
    return lambda: load().with_frame(load_frame())


def _score(
    context: ScoringContext,
    models: FoldModels,
    variances: VarianceModels | None,
    shared: SharedWork,
    part: FoldedRows,
    number: int,
) -> Scores:
    predictor = Predictor(context, part, models, shared, number)
    scores = predictor.scores()
    return (
        scores
        if variances is None
        else with_variances(scores, variances(predictor.features(), scores))
    )


def _start(
    rows: Parts[Rows],
    counts: ArmCounts,
    splitter: FoldSplitter,
    trainer: Trainer,
    shared: SharedWork,
    *,
    binary: bool,
) -> tuple[Parts[FoldedRows], Predictor]:
    """The rows in their folds, and the training sample with no models yet."""
    options = trainer.options
    if rows.whole:
        [whole] = collect(rows, "Splitting")
        shared = shared.among_alike("rows", whole, _in_same_places)
        only = in_folds(whole, splitter.assign_folds(whole, 0, by_content=True, shared=shared))
        alike = partial(in_same_folds, covariates=splitter.covariates)
        shared = shared.among_alike(("split", trainer.seed), only, alike)
        folded = rows.map(lambda _: only)
    else:
        key = "batches", trainer.seed
        shared = shared.among_alike(key, (rows, splitter), _in_same_batches)
        # The order of a stream decides its batches anyway, so sorting each would buy nothing.
        by_content = not isinstance(rows, LocalParts)
        orders = rows.numbered(partial(splitter.assign_folds, by_content=by_content))
        folded = rows.zip(shared.once("folds", lambda: orders.keep("Splitting")), in_folds)
    size = sample_size(options["max_train_rows"], len(splitter.covariates))
    sample = draw_sample(folded, counts.total, size, shared)
    context = scoring_context(splitter, counts, options, binary=binary)
    encoder = shared.once("encoder", lambda: _encoder(sample.rows, splitter, options))
    return folded, Predictor(context, sample, FoldModels(encoder), shared)


def _in_same_places(first: Rows, second: Rows) -> bool:
    same = np.array_equal(first.positions(), second.positions())
    return same and alike_but_for_outcome(first, second, [])


def _in_same_batches(
    first: tuple[Parts[Rows], FoldSplitter], second: tuple[Parts[Rows], FoldSplitter]
) -> bool:
    """The rows must be the same, and so must the clusters' folds, where outcomes break ties."""
    (rows, splitter), (other_rows, other) = first, second
    slots = [own.cluster_slots for own in (splitter, other) if own.cluster_slots is not None]
    if slots and not np.array_equal(slots[0], slots[1]):
        return False
    return all(collect(rows.zip(other_rows, _in_same_places), "Splitting"))


def _encoder(sample: Rows, splitter: FoldSplitter, options: StudyOptions) -> Encoder:
    encoder = fit_encoder(sample, splitter.covariates)
    if estimates_propensity(options) and options["effect_covariates"] is None:
        encoder = without_fine_modifiers(encoder)
    if estimates_propensity(options) and all_built_in(options):
        encoder = with_products(encoder, sample)
    return encoder


def trimmed(
    rows: Parts[Rows], counts: ArmCounts, splitter: FoldSplitter, trainer: Trainer, trim: float
) -> Parts[Rows]:
    """The rows whose propensity lies in [trim, 1 − trim]. An estimated one stays with them."""
    share, lowest = counts.treated_share, max(trim, CERTAIN)

    def inside(part: Rows, propensity: Floats) -> Rows:
        return part.take(np.flatnonzero(np.abs(propensity - 0.5) <= 0.5 - lowest + 1e-15))

    if not estimates_propensity(trainer.options):
        return rows.map(
            lambda part: inside(part, part.given.get("propensity", constant(share, len(part))))
        )
    folded, sample = _start(rows, counts, splitter, trainer, UNSHARED, binary=False)
    context = sample.context
    models = sample.models.adding(propensity=train_propensity(sample.design(), trainer))

    def estimate(part: FoldedRows) -> Rows:
        predictor = Predictor(context, part, models)
        propensity = predict_folds(
            models.by_name["propensity"], predictor.features(), predictor.blocks
        )
        given = part.rows.given | {"propensity": propensity}
        return inside(replace(part.rows, given=given), propensity)

    return folded.map(estimate).keep("Trimming")


def scoring_context(
    splitter: FoldSplitter, counts: ArmCounts, options: StudyOptions, *, binary: bool
) -> ScoringContext:
    return ScoringContext(
        splitter,
        counts.total,
        counts.treated_share,
        float(counts.weight.sum()) / counts.total,
        binary,
        one_ranking=options["cate"] is not None or options["cross_fit"] == "none",
        trees=uses_trees(options),
    )
