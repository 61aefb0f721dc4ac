"""Covariates as numbers for the models, with a record of what each column means."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl
from numpy.typing import NDArray

from tecvar_frames.columns.decoding import Covariate
from tecvar_frames.columns.rows import Rows
from tecvar_frames.core.arrays import Floats, Ints, chunks, sort
from tecvar_frames.core.threads import threaded

MISSING, OTHER = "(missing)", "(other)"
MAX_LEVELS = 254
_LEVEL_BUDGET = 1_000
_PROBE_ROWS = 10_000
_CACHE_ROWS = 65_536


@dataclass(frozen=True)
class Numeric:
    covariate: Covariate
    center: float
    scale: float
    low: float
    high: float
    has_gaps: bool
    # Orders the columns by content, so that a model's ties break alike under any names.
    signature: float

    def standardise(self, values: Floats, out: Floats) -> Floats:
        for piece in chunks(len(values), _CACHE_ROWS):
            inside = values[piece].clip(self.low, self.high)
            inside -= self.center
            np.multiply(inside, 1 / self.scale, out=out[piece], casting="same_kind")
        return out


@dataclass(frozen=True)
class Category:
    covariate: Covariate
    # The commonest levels, commonest first. All others share the code after the last.
    levels: list[str | None]
    counts: list[int]

    @property
    def size(self) -> int:
        return len(self.levels) + 1

    def codes(self, rows: Rows) -> NDArray[np.uint8]:
        column = rows.column(self.covariate.key).cast(pl.String)
        levels = pl.Series(self.levels, dtype=pl.String)
        numbers = pl.Series(range(len(levels)), dtype=pl.UInt8)
        return column.replace_strict(levels, numbers, default=len(levels)).cast(pl.UInt8).to_numpy()


@dataclass(frozen=True)
class Features:
    """Standardised numbers and gap markers, and category codes, each a row of its matrix."""

    numbers: NDArray[np.float32]
    codes: NDArray[np.uint8]
    encoder: "Encoder"
    rows: Rows

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, index: Ints | slice) -> "Features":
        if isinstance(index, slice):
            numbers, codes = self.numbers[:, index], self.codes[:, index]
        else:
            numbers, codes = self.numbers.take(index, axis=1), self.codes.take(index, axis=1)
        return Features(numbers, codes, self.encoder, self.rows.take(index))

    def dense(self, index: slice = slice(None), out: Floats | None = None) -> Floats:
        """A row per term, with one for each category level."""
        numbers = self.numbers[:, index]
        if out is None:
            out = np.empty((self.encoder.width, numbers.shape[1]))
        start = len(numbers)
        out[:start] = numbers
        out[start:] = 0
        for category, codes in zip(self.encoder.categories, self.codes[:, index], strict=True):
            out[start + codes.astype(np.intp), np.arange(len(codes))] = 1
            start += category.size
        return out


@dataclass(frozen=True)
class Encoder:
    covariates: Sequence[Covariate]
    numerics: list[Numeric]
    categories: list[Category]

    @cached_property
    def terms(self) -> list[tuple[str, str | None]]:
        """The covariate and level behind each row of a dense matrix."""
        terms: list[tuple[str, str | None]] = [(n.covariate.name, None) for n in self.numerics]
        terms += [(n.covariate.name, MISSING) for n in self.numerics if n.has_gaps]
        for category in self.categories:
            levels = [MISSING if level is None else level for level in category.levels]
            terms += [(category.covariate.name, level) for level in [*levels, OTHER]]
        return terms

    @property
    def width(self) -> int:
        return len(self.terms)

    def for_effect(self) -> "Encoder":
        if all(covariate.in_effect for covariate in self.covariates):
            return self
        return Encoder(
            [covariate for covariate in self.covariates if covariate.in_effect],
            [numeric for numeric in self.numerics if numeric.covariate.in_effect],
            [category for category in self.categories if category.covariate.in_effect],
        )

    def without_rare_levels(self, fewest: int) -> "Encoder":
        def common(category: Category) -> Category:
            kept = max(1, sum(count >= fewest for count in category.counts))
            return replace(category, levels=category.levels[:kept], counts=category.counts[:kept])

        return replace(self, categories=[common(category) for category in self.categories])

    def encode(self, rows: Rows) -> Features:
        """Outliers are pulled in to the fences, and gaps filled with the centre."""
        gappy = [numeric for numeric in self.numerics if numeric.has_gaps]
        marker = {n.covariate.key: len(self.numerics) + i for i, n in enumerate(gappy)}
        numbers = np.empty((len(self.numerics) + len(gappy), len(rows)), np.float32)

        # Gathering is bound by cache misses, and single precision has half as many.
        place = np.zeros(0, np.intp) if rows.place is None else rows.place.astype(np.intp)
        gather_last = 2 * len(place) > rows.frame.height

        def fill(index: int) -> None:
            numeric, out = self.numerics[index], numbers[index]
            if gather_last:
                whole = rows.frame.get_column(numeric.covariate.key).cast(pl.Float64).to_numpy()
                standard = numeric.standardise(whole, np.empty(len(whole), np.float32))
                standard.take(place, out=out, mode="clip")
            else:
                numeric.standardise(rows.numbers(numeric.covariate.key), out)
            gaps = np.isnan(out)
            out[gaps] = 0
            if numeric.has_gaps:
                numbers[marker[numeric.covariate.key]] = gaps

        threaded(fill, range(len(self.numerics)), len(rows))
        codes = np.empty((len(self.categories), len(rows)), np.uint8)
        for index, category in enumerate(self.categories):
            codes[index] = category.codes(rows)
        return Features(numbers, codes, self, rows)

    def untrimmed(self, rows: Rows) -> Floats:
        """A row per term in the user's own units, with NaN for gaps and infinities."""
        dense = self.encode(rows).dense()
        for index, numeric in enumerate(self.numerics):
            dense[index] = rows.numbers(numeric.covariate.key)
        dense[np.isinf(dense)] = np.nan
        return dense


def fit_encoder(rows: Rows, covariates: Sequence[Covariate]) -> Encoder:
    """Learn scales and levels from rows in a random order. No outcome is looked at."""
    probe = rows.take(slice(None, None, max(1, len(rows) // _PROBE_ROWS)))
    described = [_numeric(rows, probe, item) for item in covariates if not item.categorical]
    numerics = sorted(filter(None, described), key=lambda numeric: numeric.signature)
    textual = [covariate for covariate in covariates if covariate.categorical]
    counted = [_category(rows, covariate) for covariate in textual]
    categories = sorted(filter(None, counted), key=lambda category: category.counts)
    encoder = Encoder(covariates, numerics, categories)
    counts = sorted((count for item in categories for count in item.counts), reverse=True)
    if len(counts) > _LEVEL_BUDGET:
        return encoder.without_rare_levels(counts[_LEVEL_BUDGET] + 1)
    return encoder


def _numeric(rows: Rows, probe: Rows, covariate: Covariate) -> Numeric | None:
    values = probe.numbers(covariate.key)
    finite = sort(values[np.isfinite(values)])
    if len(probe) < len(rows) and (not len(finite) or finite[0] == finite[-1]):
        return _numeric(rows, rows, covariate)
    has_gaps = bool(np.isnan(values).any())
    if not len(finite) or (finite[0] == finite[-1] and not has_gaps):
        return None
    low, high = _fences(finite)
    inside = np.clip(finite, low, high)
    reach = max(inside[-1] - inside[0], np.finfo(float).tiny ** 0.5)
    unit = (inside - inside[0]) / reach
    center, scale = inside[0] + reach * unit.mean(), reach * unit.std() or 1.0
    standard = np.nan_to_num((np.clip(values[:1000], low, high) - center) / scale)
    signature = float((standard * np.sin(np.arange(len(standard)))).sum())
    return Numeric(covariate, center, scale, low, high, has_gaps, round(signature, 6))


def _fences(ordered: Floats) -> tuple[float, float]:
    """Limits set by the central 90% range, or by that of the rest if one value rules."""
    ordered = np.clip(ordered, -1e300, 1e300)
    tail = len(ordered) // 20
    low, high = float(ordered[tail]), float(ordered[-1 - tail])
    if low == high and len(rest := ordered[ordered != low]):
        tail = len(rest) // 20
        low, high = min(low, float(rest[tail])), max(high, float(rest[-1 - tail]))
    reach = high - low
    inside = ordered[(ordered >= low - 3 * reach) & (ordered <= high + 3 * reach)]
    # Values far from all others, such as 99999 for "unknown", land just past the last sane one.
    return float(inside[0] - reach / 4), float(inside[-1] + reach / 4)


def _category(rows: Rows, covariate: Covariate) -> Category | None:
    counted = rows.column(covariate.key).cast(pl.String).alias("level").value_counts()
    common = counted.sort("count", "level", descending=[True, False]).filter(pl.col("count") > 1)
    if counted.height < 2 or common.is_empty():
        return None
    common = common.head(MAX_LEVELS)
    return Category(covariate, common["level"].to_list(), common["count"].to_list())
