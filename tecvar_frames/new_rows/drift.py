"""Notices new rows that are unlike the study's in their labels, missing values or range."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypedDict

import numpy as np
import polars as pl

from tecvar_frames.columns.plan import Covariate
from tecvar_frames.core.errors import listing
from tecvar_frames.study.study import Comparison

# A profile is saved without the rows, so it holds no label or limit that fewer rows account for.
_FEWEST_ROWS_PER_ENTRY = 20
_MOST_PROFILED_ROWS = 200_000
# The range leaves out this share at each end, and is then widened by a share of itself.
_TAIL, _WIDENING = 0.01, 0.05
# New rows are unlike the study's if a share has grown by this much and its odds by this factor.
_LEAST_GROWTH, _LEAST_ODDS_RATIO = 0.05, 3
# The change must also be beyond chance. This log likelihood ratio is a p-value near 1e-7.
_LEAST_ROWS, _LEAST_EVIDENCE = 5, 14
_EXAMPLES = 3


class Profile(TypedDict):
    """Describes one covariate's decoded values in the study. Saved files hold these keys."""

    rows: int
    gaps: int
    # This counts the values that are not among `labels`, or that lie outside `limits`.
    strays: int
    labels: list[str]
    limits: tuple[float, float] | None


def make_profiles(
    covariates: Sequence[Covariate], comparisons: Sequence[Comparison]
) -> dict[str, Profile]:
    """Profile the training samples, which are at hand even where the rows are on a cluster."""
    # A group's outcomes and arms share rows, which must not count twice.
    fitted = list({item.group: item.fitted for item in comparisons if item.fitted}.values())
    if not fitted or not covariates:
        return {}
    step = math.ceil(sum(item.counts.total for item in fitted) / _MOST_PROFILED_ROWS)
    frames = []
    for item in fitted:
        rows = item.splits[0].sample_rows().rows
        own_step = max(1, step * len(rows) // item.counts.total)
        rows = rows.take(slice(None, None, own_step))
        frames.append(pl.DataFrame(_plain(rows.column(each.key), each) for each in covariates))
    frame = pl.concat(frames)
    return {covariate.key: _profile(frame.get_column(covariate.key)) for covariate in covariates}


def _plain(decoded: pl.Series, covariate: Covariate) -> pl.Series:
    if covariate.categorical:
        return decoded.cast(pl.String)
    return decoded.cast(pl.Float64).fill_nan(None)


def _profile(column: pl.Series) -> Profile:
    values = column.drop_nulls()
    profile = Profile(rows=len(column), gaps=column.null_count(), strays=0, labels=[], limits=None)
    if values.dtype == pl.String:
        counted = (
            values.alias("label").value_counts().filter(pl.col("count") >= _FEWEST_ROWS_PER_ENTRY)
        )
        profile["labels"] = counted.sort("count", "label", descending=True)["label"].to_list()
    elif len(finite := values.filter(values.is_finite()).sort()) > 2 * _FEWEST_ROWS_PER_ENTRY:
        tail = max(_FEWEST_ROWS_PER_ENTRY, int(_TAIL * len(finite)))
        low, high = np.clip([finite[tail], finite[-1 - tail]], -1e300, 1e300).tolist()
        slack = _WIDENING * (high - low) + 1e-6 * abs(high) * (low == high)
        profile["limits"] = low - slack, high + slack
    profile["strays"] = len(_strays(values, profile))
    return profile


def _strays(values: pl.Series, profile: Profile) -> pl.Series:
    if values.dtype == pl.String:
        return values.filter(~values.is_in(profile["labels"]))
    low, high = profile["limits"] or (-math.inf, math.inf)
    return values.filter((values < low) | (values > high))


def usual_values(covariate: Covariate, profile: Profile, most: int) -> list[Any]:
    """Return decoded values that span those of the study."""
    if covariate.categorical:
        values: list[Any] = profile["labels"][:most]
    elif limits := profile["limits"]:
        steps = np.linspace(0, 1, most)
        values = (limits[0] * (1 - steps) + limits[1] * steps).tolist()
    else:
        values = []
    return values + [None] * bool(profile["gaps"])


@dataclass
class DriftWatch:
    """Counts what the batches of one frame hold, so that they can be judged together."""

    covariates: Sequence[Covariate]
    profiles: Mapping[str, Profile]
    rows: int = 0
    gaps: Counter[str] = field(default_factory=Counter)
    strays: Counter[str] = field(default_factory=Counter)
    examples: dict[str, list[str]] = field(default_factory=dict)

    def add(self, decoded: pl.DataFrame) -> None:
        self.rows += decoded.height
        for covariate in self.covariates:
            if (profile := self.profiles.get(key := covariate.key)) is None:
                continue
            column = _plain(decoded.get_column(key), covariate)
            strays = _strays(column.drop_nulls(), profile)
            self.gaps[key] += column.null_count()
            self.strays[key] += len(strays)
            if covariate.categorical and len(strays) and key not in self.examples:
                counted = (
                    strays.alias("label").value_counts().sort(-pl.col("count").cast(int), "label")
                )
                self.examples[key] = counted["label"].head(_EXAMPLES).to_list()

    def changes(self) -> Iterator[tuple[Covariate, str]]:
        """Yield each covariate that is unlike the study's, with a sentence that says how."""
        for covariate in self.covariates:
            if covariate.key in self.profiles and (change := self._change(covariate)):
                yield covariate, change

    def _change(self, covariate: Covariate) -> str | None:
        key, profile = covariate.key, self.profiles[covariate.key]
        gaps = _Share(self.gaps[key], self.rows)
        strays = _Share(self.strays[key], self.rows - gaps.count)
        usual_gaps = _Share(profile["gaps"], profile["rows"])
        usual_strays = _Share(profile["strays"], profile["rows"] - profile["gaps"])
        if gaps.is_far_above(usual_gaps):
            return (
                f"Column {covariate.name!r} is missing in {gaps} of {self.rows:,} new rows, "
                f"against {usual_gaps} in the study. Check the query or the join that fills it."
            )
        if not strays.is_far_above(usual_strays):
            return None
        if covariate.categorical:
            return (
                f"In column {covariate.name!r}, {strays} of {strays.total:,} new values are labels "
                f"that the study seldom or never saw, such as {listing(self.examples[key])}, "
                f"against {usual_strays} in the study. If they are old labels under new names, "
                "rename them."
            )
        if strays.value <= 0.5:
            return None
        return (
            f"In column {covariate.name!r}, {strays} of {strays.total:,} new values lie outside "
            "the study's range. If its unit has changed, convert it back. If it moves with time, "
            "as a date does, fit again with effect_covariates that leave it out."
        )


@dataclass(frozen=True)
class _Share:
    count: int
    total: int

    @property
    def value(self) -> float:
        return self.count / max(self.total, 1)

    def __str__(self) -> str:
        return f"{self.value:.0%}"

    def is_far_above(self, usual: "_Share") -> bool:
        if self.count < _LEAST_ROWS or self.value < usual.value + _LEAST_GROWTH:
            return False
        if self.value * (1 - usual.value) < _LEAST_ODDS_RATIO * usual.value * (1 - self.value):
            return False
        pooled = _Share(self.count + usual.count, self.total + usual.total)
        evidence = self._log_likelihood() + usual._log_likelihood() - pooled._log_likelihood()
        return evidence > _LEAST_EVIDENCE

    def _log_likelihood(self) -> float:
        sides = (self.count, self.total - self.count)
        return sum(count * math.log(count / self.total) for count in sides if count)
