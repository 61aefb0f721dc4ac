"""Which learner serves which model, and fitting one model per fold."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tecvar_frames.core.errors import TecvarError, TooSmallError, nearest
from tecvar_frames.core.options import StudyOptions
from tecvar_frames.core.progress import Progress
from tecvar_frames.crossfit.regression import Regression
from tecvar_frames.learners.builtin import NAMES, fit_builtin
from tecvar_frames.learners.external import check_estimator, fit_external
from tecvar_frames.learners.task import Constant, Model, Role


def learner_for(role: Role, options: StudyOptions) -> Any:
    own = options.get(f"{role}_learner")
    return options["learner"] if own is None else own


def check_learners(options: StudyOptions) -> None:
    for role in ("", "outcome_", "cate_", "propensity_", "variance_"):
        option = f"{role}learner"
        learner = options.get(option)
        if isinstance(learner, str):
            if learner not in NAMES:
                raise TecvarError(f"Unknown {option}={learner!r}. {nearest(learner, NAMES)}")
        elif learner is not None or not role:
            for_cate = role == "cate_" or (not role and options["cate_learner"] is None)
            check_estimator(
                option,
                learner,
                weighted=options["weights"] is not None
                or (for_cate and options["cate_method"] == "r"),
                numeric_target=role in ("", "cate_", "variance_"),
            )


@dataclass(frozen=True)
class Trainer:
    options: StudyOptions
    seed: tuple[int, ...]
    progress: Progress

    def per_fold(
        self,
        regression: Regression,
        trains_on: Callable[[int], Sequence[int]],
        arms: Sequence[int] = (0, 1),
    ) -> list[Model]:
        """One model per fold, trained on those arms of the folds that `trains_on` names."""
        folds = range(regression.design.blocks.folds)
        wanted = [tuple(2 * k + arm for k in trains_on(fold) for arm in arms) for fold in folds]
        distinct = self.progress.track(
            list(dict.fromkeys(wanted)), f"Fitting the {regression.role}"
        )
        models = {blocks: self._fit(regression, blocks) for blocks in distinct}
        return [models[blocks] for blocks in wanted]

    def _fit(self, regression: Regression, blocks: Sequence[int]) -> Model:
        edges = regression.design.blocks.edges
        filled = [block for block in blocks if edges[block + 1] > edges[block]]
        if {block % 2 for block in filled} != {block % 2 for block in blocks}:
            raise TooSmallError(
                f"Too few rows: a fold's {regression.role} model has no rows of one arm to "
                "train on. Use fewer folds, folds that each hold both arms, or a larger "
                "max_train_rows."
            )
        if (value := regression.only_value(filled)) is not None:
            return Constant(value)
        if not regression.design.features.encoder.width:
            rows = regression.examples(filled)
            return Constant(float(np.average(rows.target, weights=rows.weight)))
        learner = learner_for(regression.role, self.options)
        seed = int(np.random.SeedSequence([*self.seed, *blocks]).generate_state(1)[0] >> 1)
        fit = fit_builtin if isinstance(learner, str) else fit_external
        return fit(learner, regression.task(filled), seed)
