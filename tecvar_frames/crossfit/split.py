"""One split into folds, from checked rows to fitted models and stored scores."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from tecvar_frames.columns.encoding import Encoder, fit_encoder
from tecvar_frames.columns.rows import Rows
from tecvar_frames.core.arrays import Floats
from tecvar_frames.core.errors import TooSmallError
from tecvar_frames.core.parts import Parts, collect
from tecvar_frames.core.spill import SpillStore
from tecvar_frames.crossfit.arm_counts import ArmCounts
from tecvar_frames.crossfit.folds import FoldedRows, FoldSplitter, too_small
from tecvar_frames.crossfit.models import FoldModels
from tecvar_frames.crossfit.regression import Design
from tecvar_frames.crossfit.sample import draw_sample, sample_size
from tecvar_frames.crossfit.scores import Scores, in_score_order
from tecvar_frames.crossfit.scoring import Predictor, ScoringContext, coarsen, rank_grids
from tecvar_frames.crossfit.trainer import Trainer, uses_trees
from tecvar_frames.crossfit.training import needs_models, train
from tecvar_frames.crossfit.variances import fit_variances, with_variances
from tecvar_frames.learners.boosting import binned


@dataclass
class FittedSplit:
    rows: Parts[Rows]
    scores: Parts[Scores]
    load_sample: Callable[[], tuple[FoldedRows, Scores]]
    models: FoldModels
    context: ScoringContext
    trainer: Trainer
    sample_is_all: bool
    counts: ArmCounts
    store: SpillStore
    _variances: tuple[Parts[Scores], Callable[[], Scores]] | None = None

    @property
    def encoder(self) -> Encoder:
        return self.models.encoder

    @property
    def can_fit(self) -> bool:
        """False only where all predictions were supplied, for rows too few to fit any."""
        return too_small(self.counts, self.trainer.options, fitting=True) is None

    def with_variances(self, design: Design | None = None) -> tuple[Parts[Scores], Scores]:
        """The scores, and those of the sample, with var0 and var1 fitted unless supplied.

        A caller that still holds the sample's `design` saves encoding it again.
        """
        if self.trainer.options["var0"] is not None:
            return self.scores, self.load_sample()[1]
        if self._variances is None:
            self._variances = self._fit_variances(design)
        scores, load_sample = self._variances
        return scores, load_sample()

    def _fit_variances(self, design: Design | None) -> tuple[Parts[Scores], Callable[[], Scores]]:
        folded, sample = self.load_sample()
        if reason := too_small(self.counts, self.trainer.options, fitting=True):
            raise TooSmallError(f"{reason} Or supply var0 and var1, so that none need be fitted.")
        design = design or Predictor(self.context, folded, self.models).design()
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
) -> FittedSplit:
    """With `variances`, those models are fitted at once, while the encoded sample is at hand."""
    options = trainer.options
    # Splitting a batch again costs less than storing it.
    folded = rows.numbered(splitter.assign_folds)
    if rows.whole:
        [only] = collect(folded, "Splitting")
        folded = rows.map(lambda _: only)
    size = sample_size(options["max_train_rows"], len(splitter.covariates))
    sample = draw_sample(folded, counts.total, size)
    context = ScoringContext(
        splitter,
        counts.treated_share,
        float(counts.weight.sum()) / counts.total,
        binary,
        one_ranking=options["cate"] is not None or options["cross_fit"] == "none",
        trees=uses_trees(options),
    )
    encoder = fit_encoder(sample.rows, splitter.covariates)
    predictor, design = Predictor(context, sample, FoldModels(encoder)), None
    if needs_models(options):
        design = predictor.design()
        train(predictor, design, trainer)
    models, sample_scores = predictor.models, predictor.scores()
    sample_is_all = rows.whole and len(sample.rows) == counts.total
    if sample_is_all:
        scores = rows.map(lambda _: sample_scores)
    else:
        scores = folded.map(lambda part: Predictor(context, part, models).scores())
        if not rows.whole:
            scores = scores.map(partial(coarsen, grids=rank_grids(sample_scores, splitter.count)))
    if store.spilling:
        sample = replace(sample, rows=sample.rows.compact())
    load_sample = store.put((sample, sample_scores))
    split = FittedSplit(
        rows,
        scores.keep("Scoring"),
        load_sample,
        models,
        context,
        trainer,
        sample_is_all,
        counts,
        store,
    )
    if variances and split.can_fit:
        split.with_variances(design)
    return split
