"""Which learner serves which model, and fitting one model per fold."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np

from tecvar_frames.core.errors import TecvarError, TooSmallError, nearest
from tecvar_frames.core.options import StudyOptions
from tecvar_frames.core.progress import Progress
from tecvar_frames.core.threads import side_by_side
from tecvar_frames.crossfit.regression import Regression
from tecvar_frames.learners.builtin import NAMES, fit_builtin
from tecvar_frames.learners.external import check_estimator, fit_external, unfitted_copy
from tecvar_frames.learners.task import ROLES, Constant, Model, Role


def learner_for(role: Role, options: StudyOptions) -> Any:
    own = options.get(f"{role}_learner")
    return options["learner"] if own is None else own


def all_built_in(options: StudyOptions) -> bool:
    return all(isinstance(learner_for(role, options), str) for role in ROLES)


def uses_trees(options: StudyOptions) -> bool:
    learners = (learner_for(role, options) for role in ROLES)
    return any(isinstance(learner, str) and learner != "linear" for learner in learners)


def blocks_of(folds: Sequence[int], arms: Sequence[int] = (0, 1)) -> tuple[int, ...]:
    return tuple(2 * fold + arm for fold in folds for arm in arms)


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
                or options["event"] is not None
                or (for_cate and options["cate_method"] == "r"),
                numeric_target=role in ("", "cate_", "variance_"),
            )


def with_own_learners(options: StudyOptions) -> StudyOptions:
    """A fit trains further models on demand, by when the caller may have changed a learner."""
    copies = {}
    for name, learner in options.items():
        if name.endswith("learner") and not isinstance(learner, str | None):
            # One that cannot be copied fails when it is first trained, with an error that says so.
            with suppress(Exception):
                copies[name] = unfitted_copy(learner)
    return cast(StudyOptions, options | copies)


@dataclass(frozen=True)
class Trainer:
    options: StudyOptions
    seed: tuple[int, ...]
    progress: Progress
    # scikit-learn's settings at the call. They are per thread, and the work may run on another.
    sklearn_config: Mapping[str, Any]

    def per_fold(
        self,
        regression: Regression,
        trains_on: Callable[[int], Sequence[int]],
        arms: Sequence[int] = (0, 1),
    ) -> list[Model]:
        """One model per fold, trained on those arms of the folds that `trains_on` names."""
        folds = range(regression.design.blocks.folds)
        wanted = [blocks_of(trains_on(fold), arms) for fold in folds]
        distinct = list(dict.fromkeys(wanted))
        fit = partial(self.fit, regression)
        models: Iterable[Model] = map(fit, distinct)
        if isinstance(learner_for(regression.role, self.options), str):
            regression.prepare()
            models = side_by_side(fit, distinct, regression.design.features.numbers.size)
        tracked = self.progress.track(models, f"Fitting the {regression.role}", len(distinct))
        by_blocks = dict(zip(distinct, tracked, strict=True))
        return [by_blocks[blocks] for blocks in wanted]

    def fit(self, regression: Regression, blocks: Sequence[int]) -> Model:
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
        if not (regression.design.features.width or regression.design.features.encoder.large):
            rows = regression.examples(filled)
            return Constant(float(np.average(rows.target, weights=rows.weight)))
        learner = learner_for(regression.role, self.options)
        if isinstance(learner, str):
            return fit_builtin(learner, regression.task(filled))
        seed = int(np.random.SeedSequence([*self.seed, *blocks]).generate_state(1)[0] >> 1)
        return fit_external(learner, regression.task(filled), seed, self.sklearn_config)
