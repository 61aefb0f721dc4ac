"""The bounds by name, and the step from a bound's φ to its estimates."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from tecvar_frames.bounds import binary, ranked, slack, variance
from tecvar_frames.bounds.aligned import upper_sharp
from tecvar_frames.bounds.curve import Curve
from tecvar_frames.bounds.estimation import Estimated, estimate_curves
from tecvar_frames.bounds.opposed import lower_sharp
from tecvar_frames.bounds.scored_rows import ScoredRows
from tecvar_frames.core.arrays import Floats


@dataclass(frozen=True)
class Bound:
    curve: Callable[[ScoredRows, Floats, float], Curve]
    # The query option that holds its parameter, and what else it cannot do without.
    parameter: str | None = None
    needs: str | None = None
    variances: bool = False


BOUNDS = {
    "upper": Bound(ranked.upper),
    "upper_sharp": Bound(upper_sharp),
    "lower_sharp": Bound(lower_sharp),
    "upper_binary": Bound(binary.upper_binary, needs="binary"),
    "lower_binary": Bound(binary.lower_binary, needs="binary"),
    "lower_variance": Bound(variance.lower_variance, "rho", variances=True),
    "lower_given_variance": Bound(variance.lower_given_variance, needs="residual_variance"),
    "lower_range": Bound(ranked.lower_range, "residual_range"),
    "lower_one_sided": Bound(ranked.lower_one_sided, "residual_range"),
    "lower_sd": Bound(slack.lower_sd, "rho", variances=True),
    "lower_rmse": Bound(slack.lower_rmse),
    "plug_in": Bound(ranked.plug_in),
}


def needs_variances(scored: ScoredRows, names: Iterable[str]) -> bool:
    for_model = scored.model_needs_variances
    return any(BOUNDS[name].variances or (for_model and name == "lower_sharp") for name in names)


def estimate_bounds(
    repeats: Sequence[ScoredRows],
    bounds: Sequence[tuple[str, float | None]],
    alphas: Floats,
    *,
    relative: bool = False,
    percent: bool = False,
) -> list[Estimated]:
    return estimate_curves(
        repeats,
        lambda scored: [BOUNDS[name].curve(scored, alphas, value or 0.0) for name, value in bounds],
        len(alphas),
        variances=needs_variances(repeats[0], (name for name, _ in bounds)),
        relative=relative,
        percent=percent,
    )
