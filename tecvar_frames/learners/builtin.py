"""The built-in learners: "linear", "boosting" and "auto", which adds trees to the linear model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tecvar_frames.core.arrays import Bools, Floats, Ints
from tecvar_frames.features.encoding import Features
from tecvar_frames.learners.boosting import FAINT_SIGNAL, STRONG_SIGNAL, fit_trees
from tecvar_frames.learners.extrapolation import extrapolate
from tecvar_frames.learners.linear import fit_linear, fit_log_odds
from tecvar_frames.learners.ridge import Linear, fit_ridge, gram_sums, sigmoid
from tecvar_frames.learners.task import Constant, Examples, Model, Task, blend

NAMES = ("auto", "linear", "boosting")
# The ranking gains most from more rows; the other models only take out noise.
_MOST_TREE_ROWS = {"cate": 200_000, "outcome": 100_000, "propensity": 100_000, "variance": 50_000}
_MOST_LOGISTIC_ROWS = 200_000
_FEWEST_TREE_ROWS = 100
# A line through a skewed covariate sends the propensity of its tail to 0 or 1. Where trees
# follow, the line may level off at this many standard deviations and leave the tails to them.
_LOGISTIC_REACH = 2.0
# On few rows the ranking holds out each slice in turn, so that every row trains and validates.
_FEW_ROWS = 20_000
# The share of trees above which a model counts as far from linear.
_NONLINEAR = {"propensity": 0.0, "outcome": 0.0, "cate": 0.5}


@dataclass(frozen=True)
class Logistic:
    log_odds: Linear
    reach: float

    def __call__(self, features: Features) -> Floats:
        return sigmoid(self.log_odds(_within(features, self.reach)))


def _within(features: Features, reach: float) -> Features:
    return replace(features, numbers=features.numbers.clip(-reach, reach))


@dataclass(frozen=True)
class Nudged:
    """A probability plus a correction, which may at most halve its distance from 0 or 1."""

    base: Model
    correction: Model

    def __call__(self, features: Features) -> Floats:
        chance = self.base(features)
        return np.clip(chance + self.correction(features), chance / 2, (1 + chance) / 2)


def fit_builtin(name: str, task: Task) -> Model:
    if task.role == "propensity":
        reaches = [np.inf] if name == "linear" else [_LOGISTIC_REACH, np.inf]
        return _with_trees(name, task, *_best_logistic(task, reaches))
    line = _fit_line(task)
    if (extrapolated := extrapolate(task, line)) is None:
        return _with_trees(name, task, line)
    added, rest = extrapolated
    return blend([(1, added), (1, _with_trees(name, rest, _fit_line(rest)))])


def _fit_line(task: Task) -> Linear:
    if task.gram_sums is None:
        return fit_linear(task.examples(None), task.center)
    return fit_ridge(task.gram_sums())[0].shifted(task.center)


def _with_trees(name: str, task: Task, linear: Model, reach: float = np.inf) -> Model:
    if name == "linear":
        return linear
    rows = task.examples(_most_tree_rows(task))
    slices = np.unique(rows.slice)
    if len(rows.target) < _FEWEST_TREE_ROWS or len(slices) < 2:
        return linear
    if task.role != "cate" or len(rows.target) > _FEW_ROWS:
        slices = slices[:1]
    trials = _Trials(task, rows, slices, reach)
    if name == "boosting":
        return trials.alone()[0]
    model, error, share = trials.on_top(linear)
    # Where the line is wrong, trees undo only part of it, so they get a try without it.
    if len(rows.target) > _FEW_ROWS or share <= _NONLINEAR.get(task.role, 1):
        return model
    rival, rival_error = trials.alone()
    share, variance = _least_squares(error - rival_error, error, trials.weight)
    # Few held-out rows cannot tell two good models apart, and their mean beats a guess.
    share = float(np.clip(0.5 + (share - 0.5) / (1 + 12 * variance), 0, 1))
    return blend([(1 - share, model), (share, rival)])


def _most_tree_rows(task: Task) -> int:
    """Where a study is larger than its sample, scoring takes most of the time, so the ranking may
    train on as many times more."""
    most = _MOST_TREE_ROWS[task.role]
    return round(most / task.share_of_study) if task.role == "cate" else most


def _best_logistic(task: Task, reaches: Sequence[float]) -> tuple[Model, float]:
    """The reach that fits best. They have the same terms, so none is flattered."""
    rows = task.examples(_MOST_LOGISTIC_ROWS)

    def deviance(candidate: tuple[Model, float]) -> float:
        chance = np.abs(candidate[0](rows.features) + rows.target - 1).clip(min=1e-12)
        return float(np.average(-np.log(chance), weights=rows.weight))

    fitted = [(_fit_linear(task, rows, reach)[0], reach) for reach in reaches]
    return fitted[0] if len(fitted) == 1 else min(fitted, key=deviance)


def _fit_linear(task: Task, rows: Examples, reach: float) -> tuple[Model, Linear]:
    """The model, and the linear part that orders category levels for the trees."""
    if task.role == "propensity":
        log_odds = fit_log_odds(replace(rows, features=_within(rows.features, reach)))
        return Logistic(log_odds, reach), log_odds
    linear = fit_linear(rows, task.center)
    return linear, linear


class _Trials:
    """Fits trees once per held-out slice, and gives their mean with its held-out errors."""

    def __init__(self, task: Task, rows: Examples, slices: Ints, reach: float) -> None:
        self.task, self.rows = task, rows
        self.held_out = [rows.slice == held for held in slices]
        self.lines = [self._line_without(held, reach) for held in self.held_out]
        weight = np.ones(len(rows.target)) if rows.weight is None else rows.weight
        self.weight = np.concatenate([weight[held] for held in self.held_out])

    def _line_without(self, held: Bools, reach: float) -> tuple[Model, Linear]:
        task, rows = self.task, self.rows
        if (
            task.role == "propensity"
            or task.gram_sums is None
            or not _FEW_ROWS < len(held) == task.count
        ):
            return _fit_linear(task, rows.take(np.flatnonzero(~held)), reach)
        # These are all of the task's rows, whose sums are known, so only the held-out are summed.
        out = rows.take(np.flatnonzero(held))
        sums = task.gram_sums() - gram_sums(out.features, out.target - task.center, out.weight)
        line = fit_ridge(sums)[0].shifted(task.center)
        return line, line

    def alone(self) -> tuple[Model, Floats]:
        start = Constant(self.task.center)
        trees, gain, error = self._boost([start] * len(self.lines))
        return blend([(1, start), (1, trees)]), error - gain

    def on_top(self, linear: Model) -> tuple[Model, Floats, float]:
        """Add trees to the linear model. Return the model, its error and the trees' weight."""
        trees, gain, error = self._boost([line for line, _ in self.lines])
        share, variance = _least_squares(gain, error, self.weight)
        # The held-out rows also chose when to stop, which flatters the trees.
        share = float(np.clip(share - variance, 0, 1))
        model: Model = blend([(1, linear), (share, trees)])
        if self.task.role == "propensity":
            model = Nudged(linear, blend([(share, trees)]))
        return model, error - share * gain, share

    def _boost(self, starts: Sequence[Model]) -> tuple[Model, Floats, Floats]:
        rows, settings = self.rows, FAINT_SIGNAL if self.task.role == "cate" else STRONG_SIGNAL
        members, gains, errors = [], [], []
        for start, held, (_, guide) in zip(starts, self.held_out, self.lines, strict=True):
            error = rows.target - start(rows.features)
            trees, gain = fit_trees(rows, error, held, guide, settings)
            members.append((1 / len(starts), trees))
            gains.append(gain)
            errors.append(error[held])
        return blend(members), np.concatenate(gains), np.concatenate(errors)


def _least_squares(gain: Floats, error: Floats, weight: Floats) -> tuple[float, float]:
    """How much of `gain` best explains `error`, and the variance of that answer."""
    size = (weight * gain**2).sum()
    if not size:
        return 0.0, 0.0
    share = (weight * gain * error).sum() / size
    variance = ((weight * gain * (error - share * gain) / size) ** 2).sum()
    return float(share), float(variance)
