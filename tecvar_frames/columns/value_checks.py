"""Counts the values that cannot be used, over all batches, and says what to do about them."""

from collections import Counter

import numpy as np
import polars as pl

from tecvar_frames.columns.arms import UNLABELLED
from tecvar_frames.columns.events import is_event_role
from tecvar_frames.columns.plan import DecodingPlan
from tecvar_frames.columns.resolver import ColumnRef
from tecvar_frames.core.arrays import Bools
from tecvar_frames.core.errors import TecvarError
from tecvar_frames.core.option_checks import CERTAIN, HUGE, largest

# Keys are (what was counted, column key, arm).
BadValueCounts = Counter[tuple[str, str, int]]

_RULES = {
    "weights": "negative. Weights must be zero or more",
    "propensity": "not strictly between 0 and 1. Every row needs a chance of either arm: "
    "filter out those that had none",
    "policy": "neither 0 nor 1. Mark the rows to treat with 1 and the others with 0",
    **dict.fromkeys(
        ("var0", "var1", "residual_variance"), "negative. A variance must be zero or more"
    ),
}
_EVENT_RULE = (
    "neither 0 nor 1. Compare the column with the value that marks the event, so that it is 1 "
    "where the time ended in the event and 0 where it was censored"
)


def count_bad_values(batch: pl.DataFrame, plan: DecodingPlan) -> BadValueCounts:
    roles = plan.roles
    bad_values: BadValueCounts = Counter()
    arm = batch.get_column(roles.treatment.key).to_numpy()
    weights = roles.optional.get("weights")
    counts = batch.get_column(weights.key).to_numpy() != 0 if weights else np.True_
    used = (arm >= 0) & counts
    bad_values["null", roles.treatment.key, 0] = int(np.count_nonzero((arm == UNLABELLED) & counts))

    def count(what: str, key: str, found: Bools) -> None:
        if (found := found & used).any():
            bad_values.update(
                {(what, key, code): n for code, n in enumerate(np.bincount(arm[found]))}
            )

    observed = np.zeros(len(arm), dtype=bool)
    for ref in roles.outcomes:
        values = batch.get_column(ref.key).to_numpy()
        present = ~np.isnan(values)
        observed |= present
        count("null", ref.key, ~present)
        count("infinite", ref.key, np.abs(values) > HUGE)
        other = (values != 0) & (values != 1) & present & used
        is_amount = ref.key in plan.offsets or ref.key in roles.ratios
        bad_values["not binary", ref.key, 0] = int(is_amount or other.any())
        bad_values["zero", ref.key, 0] = int(((values == 0) & used).any())
        bad_values["sizeable", ref.key, 0] = int(((np.abs(values) > 1 / HUGE) & used).any())
        for denominator in roles.columns_of(ref)[1:]:
            below = batch.get_column(denominator.key).to_numpy()
            count("null", denominator.key, np.isnan(below))
            count("infinite", denominator.key, below > HUGE)
            count("negative", denominator.key, below < 0)
        if event := roles.event(ref):
            ended = batch.get_column(event.key).to_numpy()
            count("negative", ref.key, values < -float(plan.offsets.get(ref.key, 0)))
            count("unusable", event.key, present & np.isnan(ended))
            count("range", event.key, present & (ended != 0) & (ended != 1))
    used &= observed
    for role, ref in roles.others:
        if is_event_role(role):
            continue
        values = batch.get_column(ref.key).cast(pl.Float64).to_numpy()
        count("unusable", ref.key, ~np.isfinite(values))
        count("huge", ref.key, np.abs(values) > largest(role))
        if role == "propensity":
            count("range", ref.key, (values < CERTAIN) | (values > 1 - CERTAIN))
        elif role == "policy":
            count("range", ref.key, (values != 0) & (values != 1))
        elif role in _RULES:
            count("range", ref.key, values < 0)
    return +bad_values


def refuse_bad_values(
    bad_values: BadValueCounts, plan: DecodingPlan, *, drop_missing: bool
) -> list[str]:
    """Raises for the first. Returns a sentence for each set of rows dropped on request."""
    roles, labels = plan.roles, plan.arms.labels

    def total(what: str, key: str) -> int:
        return int(sum(bad_values[what, key, arm] for arm in range(len(labels))))

    dropped = []
    if count := total("null", roles.treatment.key):
        dropped.append(f"Treatment column {roles.treatment.name!r} is null in {_rows(count)}.")
    for ref in roles.outcomes:
        if count := total("null", ref.key):
            by_arm = ", ".join(
                f"{bad_values['null', ref.key, arm]:,} in arm {label!r}"
                for arm, label in enumerate(labels)
            )
            subject = missing_subject(bad_values, plan, ref)
            dropped.append(f"{subject} is null or NaN in {_rows(count)}: {by_arm}.")
        for column in roles.columns_of(ref):
            if count := total("infinite", column.key):
                subject = "Outcome" if column is ref else f"In the ratio {ref.name!r},"
                raise TecvarError(
                    f"{subject} {column.name!r} is infinite, or beyond ±{HUGE:g}, in "
                    f"{_rows(count)}. Cap, rescale or filter out those values."
                )
        for denominator in roles.columns_of(ref)[1:]:
            if count := total("negative", denominator.key):
                raise TecvarError(
                    f"The denominator {denominator.name!r} of {ref.name!r} is negative in "
                    f"{_rows(count)}. It must be zero or more, as a count of orders or views is. "
                    "Correct those values, or filter out the rows."
                )
        if count := total("negative", ref.key):
            raise TecvarError(
                f"Outcome {ref.name!r} is negative in {_rows(count)}. With event=, it is the time "
                "from assignment until the event or censoring."
            )
        tiny = total("not binary", ref.key) and not total("sizeable", ref.key)
        if tiny and ref.key not in plan.offsets and ref.key not in roles.ratios:
            raise TecvarError(f"Outcome {ref.name!r} is all within ±{1 / HUGE:g}. Rescale it.")
    if dropped and not drop_missing:
        fix = (
            "Fill the missing values (with 0, if they mean that nothing happened)"
            if any(total("null", ref.key) for ref in roles.outcomes)
            else "Label those rows or filter them out"
        )
        raise TecvarError(
            f"{' '.join(dropped)} {fix}, or pass missing='drop', which biases the result if "
            "treatment affects who is missing."
        )
    for role, ref in roles.others:
        has = f"Column {ref.name!r} ({role}) has"
        if count := total("unusable", ref.key):
            hint = " If text such as 'NA' is a label, cast the column to a categorical type."
            raise TecvarError(
                f"{has} {count:,} null, NaN or infinite values. Fill them or filter them out."
                + hint * (role in ("cluster", "strata") and ref.dtype == pl.String)
            )
        if count := total("huge", ref.key):
            raise TecvarError(f"{has} {count:,} values beyond ±{largest(role):g}. Rescale it.")
        if count := total("range", ref.key):
            rule = _EVENT_RULE if is_event_role(role) else _RULES[role]
            raise TecvarError(f"{has} {count:,} values that are {rule}.")
    return dropped


def missing_subject(bad_values: BadValueCounts, plan: DecodingPlan, outcome: ColumnRef) -> str:
    """Name an outcome that has missing values, or the parts of a ratio that may have them."""
    if (parts := plan.roles.ratios.get(outcome.key)) is None:
        return f"Outcome {outcome.name!r}"
    arms = range(len(plan.arms.labels))
    below = any(bad_values["null", parts[1].key, arm] for arm in arms)
    names = " or ".join(repr(part.name) for part in parts[: 1 + below])
    return f"In the ratio {outcome.name!r}, {names}"


def _rows(count: int) -> str:
    return f"{count:,} row{'s' * (count > 1)}"


def is_binary(bad_values: BadValueCounts, outcome_key: str) -> bool:
    return not bad_values["not binary", outcome_key, 0]


def is_flat_amount(bad_values: BadValueCounts, outcome: ColumnRef) -> bool:
    """All 0 or all 1, in a type that does not say that it counts."""
    both = bad_values["zero", outcome.key, 0] and bad_values["sizeable", outcome.key, 0]
    return is_binary(bad_values, outcome.key) and not both and not is_a_count(outcome.dtype)


def is_a_count(dtype: pl.DataType) -> bool:
    """Return whether the type says that a column counts, so that it may truly have no events."""
    return dtype == pl.Boolean or dtype.is_integer()
