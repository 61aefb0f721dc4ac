"""The fields of everything that a file holds. Users' files depend on each name here.

A new field is one `Added` entry. To rename or drop a field, raise the format's version and
translate the older files in `restored`.
"""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Added:
    """A field that the files of some earlier version lack, and the value that they get for it."""

    name: str
    in_older_files: Any


# fmt: off
SCHEMA: dict[str, list[str | Added]] = {
    # The classes of `records.py`, by their tags.
    "described": ["text"],
    "column": ["key", "name", "dtype", "position", "expression", "reads", Added("read_zones", ())],
    "roles": [
        "treatment", "outcomes", "covariates", "effect_covariates", "by", "strata", "optional",
        "numbers", "outcomes_listed", "covariates_named", "covariates_ordered", "nested",
        "watched", "positions", Added("horizons", {}), Added("unused_categories", []),
        Added("ratios", {}),
    ],
    "arms": ["labels", "spellings"],
    "covariate": [
        "key", "name", "dtype", "categorical", "in_effect", "from_text", "respelt", "hidden",
        Added("spellings", None), Added("gap_spellings", None), Added("layout", None),
        Added("leeway", None), Added("level_type", None), Added("has_offsets", None),
    ],
    "amount_style": ["fitting", "two_readings", "currencies"],
    "plan": [
        "roles", "arms", "covariates", "identifiers", "conventions", "offsets", "fold_labels",
        "skipped",
    ],
    "numeric": [
        "covariate", "center", "scale", "low", "high", "has_gaps", "signature", "cuts", "factors",
    ],
    "category": ["covariate", "levels", "counts"],
    "encoder": ["covariates", "numerics", "categories", "large"],
    "constant": ["value"],
    "blend": ["members"],
    "linear": ["coefficients", "large"],
    "logistic": ["log_odds", "reach"],
    "nudged": ["base", "correction"],
    "extrapolation": ["column", "side", "rise", "power", "reach", "codes", "amounts"],
    "trees": ["splits", "values", "level_bins"],
    "input_format": [
        "frame", "by_name", "gaps", "plain_names", "most_levels", "new_levels", "text_levels",
    ],
    "inputs": ["input_format", "levels", "empty"],
    "user_model": ["estimator", "inputs", "learner", "classifier", "seed", "config"],
    "fold_models": ["encoder", "by_name"],
    "effect_model": ["splits", "sign", "trees"],
    "predictor": [
        "inputs", "covariates", "by", "ranked_levels", "key_columns", "blocks",
        Added("profiles", {}), Added("other_inputs", None), Added("other_covariates", None),
        Added("ratios", []),
    ],
    "arm_counts": ["rows", "weight", "fold_rows", "clusters", "pooled"],
    "left_out": [
        "one_armed_strata", "one_armed_rows", "trimmed_control", "trimmed_treated",
        Added("censored_control", 0), Added("censored_treated", 0), Added("other_arms", 0),
    ],
    "scores": [
        "place", "fold", "ranking", "cluster", "treated", "outcome", "weight", "policy",
        "propensity", "mu0", "mu1", "cate", "effect", "rank", "dr_score", "residual_variance",
        "var0", "var1", "pattern", Added("denominator", None), Added("denominator0", None),
        Added("denominator1", None),
    ],
    "alarm": [
        "kind", "text", "withholds", Added("shift", None), Added("covariates", ()),
        Added("observation", None),
    ],

    # The plain dictionaries of `fits.py`.
    "study": [
        "options", "plan", "results", "sklearn_config", "height", "binary", "ranked_levels",
        "notes", "warnings", "groups", "comparisons", Added("alarms", None),
    ],
    "results": ["kind"],
    "pandas_results": ["kind", "labels", "groups", "index"],
    "comparison": [
        "group", "outcome", "arm", "keys", "label", "binary", "rows", "alarms", "fitted",
    ],
    "fitted": ["counts", "offset", "left_out", "rows", "splits", Added("rate_events", None)],
    "split": ["models", "scores", "sample"],
    "sample": ["frame", "rows", "fold", "draw", "slice", "scores"],
    "rows": ["place", "treated", "outcome", "weight", "given"],
}
# fmt: on


def names(kind: str) -> list[str]:
    return [entry.name if isinstance(entry, Added) else entry for entry in SCHEMA[kind]]


def stored(kind: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """What is about to be written. A field that is not declared must not be lost in silence."""
    if differing := sorted(values.keys() ^ set(names(kind))):
        raise AssertionError(
            f"SCHEMA[{kind!r}] in storage/schema.py and the code differ: {differing}"
        )
    return dict(values)


def restored(kind: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """What was read, with the fields that an older file lacks."""
    added = (entry for entry in SCHEMA[kind] if isinstance(entry, Added))
    complete = {entry.name: deepcopy(entry.in_older_files) for entry in added} | dict(values)
    if differing := sorted(complete.keys() ^ set(names(kind))):
        raise ValueError(f"its {kind!r} differs from the format in {differing}")
    return complete
