"""Checks that a margin means what the caller probably meant by it."""

from tecvar_frames.checks.findings import Finding, Reading, passing


def check_binary_margin(outcome: str, margin: float) -> Finding | None:
    """Check the margin of a 0/1 outcome, given in the outcome's own units."""
    if margin <= 1:
        return None
    readings = [
        Reading("percentage_points", passing(margin=f"{margin / 100:g}")),
        Reading("percent_of_own_mean", passing(margin=f"'{margin:g}%'")),
        _of_overall_mean(margin),
    ]
    return Finding("margin_beyond_range", [outcome], {"margin": margin}, readings)


def percent_ignored(margin: float) -> Finding:
    """Return the finding for `percent=True` beside margins that are all text, such as '5%'."""
    readings = [Reading("percent_of_own_mean"), _of_overall_mean(margin)]
    return Finding("percent_ignored", evidence={"margin": margin}, readings=readings)


def _of_overall_mean(margin: float) -> Reading:
    return Reading("percent_of_overall_mean", passing(margin=f"{margin:g}", percent="True"))
