"""Writes numbers and labels as a reader should see them."""

import math


def number(value: float | None) -> str:
    """Write three significant digits, but no exponent on an amount or a count."""
    if value is None or math.isnan(value):
        return "–"
    text = f"{value:,.0f}" if 999.5 <= abs(value) < 1e15 else f"{value + 0.0:.3g}"
    return text.replace("-", "−")


def percent_text(share: float) -> str:
    return f"{100 * share:.6g}%"


def share_text(share: float) -> str:
    """Write whole percents, with more digits at either end, so that no part is 0% or 100%."""
    if 0.995 <= share < 1 - 1e-9:
        return f"{100 - float(f'{100 * (1 - share):.1g}'):.10g}%"
    return f"{share:.0%}" if share >= 0.095 else percent_text(float(f"{share:.2g}"))


def one_line(label: str, most: int) -> str:
    """Shorten a label to fit a plot. The middle is cut, as labels often differ only at one end."""
    text = "".join(char if char.isprintable() else " " for char in label)
    half = (most - 1) // 2
    return text if len(text) <= most else f"{text[:half]}…{text[-half:]}"


def term_label(covariate: str, level: str | None) -> str:
    return covariate if level is None else f"{covariate} = {level}"


_BOUND_WORDS = {
    "upper": "Group ranked lowest",
    "upper_sharp": "Best case",
    "lower_sharp": "Worst case",
    "upper_binary": "Best case",
    "lower_binary": "Worst case",
    "lower_variance": "Worst case from the variances",
    "lower_given_variance": "Worst case from the assumed variance",
    "lower_range": "Worst case if effects stray by {}",
    "lower_one_sided": "Worst case if effects fall short by {}",
    "lower_sd": "Worst case from the standard deviations",
    "lower_rmse": "Worst case from the models' errors",
    "plug_in": "Predictions taken as true",
}


def bound_label(bound: str, parameter: float | None, *, in_points: bool = False) -> str:
    words = _BOUND_WORDS.get(bound, bound)
    if "{}" in words:
        amount = f"{number(100 * parameter)} points" if in_points and parameter else None
        return words.format(amount or number(parameter))
    # A correlation of −1 assumes nothing, so it goes without saying.
    return words if parameter in (None, -1) else f"{words}, correlation {number(parameter)}"
