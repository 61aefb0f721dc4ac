"""Covariates as numbers for the models, with a record of what each column means."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from tecvar_frames.columns.plan import Covariate
from tecvar_frames.columns.rows import Rows
from tecvar_frames.core.arrays import Floats, Ints, chunks, sort
from tecvar_frames.core.threads import threaded

MISSING, OTHER = "(missing)", "(other)"
# A category gets a term per level up to these limits: of its own, and of all categories together.
MAX_LEVELS = 254
_MODEL_LEVELS, _SHOWN_LEVELS = 400, 1_000
_MOST_PATTERNS = 48
_MOST_BINS, _FINE_BINS_FROM_ROWS = 128, 40_000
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
    # Where trees may split it, in standard units.
    cuts: Floats

    def standardise(self, values: Floats, out: Floats) -> Floats:
        for piece in chunks(len(values), _CACHE_ROWS):
            inside = values[piece].astype(np.float64, copy=False).clip(self.low, self.high)
            inside -= self.center
            np.multiply(inside, 1 / self.scale, out=out[piece], casting="same_kind")
        return out


@dataclass(frozen=True)
class Category:
    covariate: Covariate
    # Commonest first. Levels seen once or never share the code after the last.
    levels: list[str | None]
    counts: list[int]

    @property
    def size(self) -> int:
        return len(self.levels) + 1

    def commonest(self, count: int) -> "Category":
        return replace(self, levels=self.levels[:count], counts=self.counts[:count])

    def codes(self, rows: Rows) -> Ints:
        column = rows.column(self.covariate.key).cast(pl.String)
        levels = pl.Series(self.levels, dtype=pl.String)
        numbers = pl.Series(range(len(levels)), dtype=pl.Int32)
        return column.replace_strict(levels, numbers, default=len(levels)).cast(pl.Int32).to_numpy()


@dataclass(frozen=True)
class Features:
    """Standardised numbers and gap markers, and category codes, each a row of its matrix."""

    numbers: NDArray[np.float32]
    codes: NDArray[np.uint8]
    large_codes: NDArray[np.int32]
    encoder: "Encoder"
    rows: Rows
    # The numbers' bins, a row per row of data, once trees have asked for them.
    bins: NDArray[np.uint8] | None = None

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def width(self) -> int:
        return len(self.numbers) + sum(category.size for category in self.encoder.categories)

    @property
    def all_codes(self) -> list[Ints]:
        return [*self.codes, *self.large_codes]

    def patterns(self) -> NDArray[np.uint8]:
        """Each row's combination of levels, below `encoder.patterns`."""
        pattern = np.zeros(len(self), np.intp)
        for values, edges in zip(self.numbers, self.encoder.bin_edges, strict=True):
            cuts = edges[np.isfinite(edges)]
            pattern = pattern * (len(cuts) + 1) + np.searchsorted(cuts, values)
        for codes, category in zip(self.codes, self.encoder.categories, strict=True):
            pattern = pattern * len(category.levels) + codes % len(category.levels)
        return pattern.astype(np.uint8)

    def take(self, index: Ints | slice) -> "Features":
        def columns(matrix: NDArray[Any]) -> NDArray[Any]:
            return matrix[:, index] if isinstance(index, slice) else matrix.take(index, axis=1)

        bins = self.bins
        if bins is not None:
            bins = bins[index] if isinstance(index, slice) else bins.take(index, axis=0)
        numbers = columns(self.numbers)
        codes = columns(self.codes)
        large = columns(self.large_codes)
        return Features(numbers, codes, large, self.encoder, self.rows.take(index), bins)

    def dense(self, index: slice = slice(None), out: Floats | None = None) -> Floats:
        """A row per term, with one for each level of the categories that are not large."""
        numbers = self.numbers[:, index]
        if out is None:
            out = np.empty((self.width, numbers.shape[1]))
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
    # Those with too many levels for a term each.
    large: list[Category]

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

    @cached_property
    def bins(self) -> int:
        """How many bins a tree's histograms need, with room for the levels of a category."""
        return max([_MOST_BINS // 2, *(len(numeric.cuts) + 1 for numeric in self.numerics)])

    @cached_property
    def bin_edges(self) -> NDArray[np.float32]:
        """A row per row of `Features.numbers`, filled out with infinities."""
        cuts = [numeric.cuts for numeric in self.numerics]
        cuts += [np.array([0.5]) for numeric in self.numerics if numeric.has_gaps]
        edges = np.full((len(cuts), _MOST_BINS - 1), np.inf, np.float32)
        for row, own in zip(edges, cuts, strict=True):
            row[: len(own)] = own
        return edges

    @cached_property
    def patterns(self) -> int:
        """How many combinations of levels there can be, or 0 if they are one or too many."""
        sizes = [1 + int(count) for count in np.isfinite(self.bin_edges).sum(axis=1)]
        count = math.prod([*sizes, *(len(item.levels) for item in self.categories + self.large)])
        return count if 1 < count <= _MOST_PATTERNS and not self.large else 0

    def for_effect(self) -> "Encoder":
        return self._only(lambda covariate: covariate.in_effect)

    def _only(self, wanted: Callable[[Covariate], bool]) -> "Encoder":
        if all(map(wanted, self.covariates)):
            return self
        return Encoder(
            list(filter(wanted, self.covariates)),
            [numeric for numeric in self.numerics if wanted(numeric.covariate)],
            [category for category in self.categories if wanted(category.covariate)],
            [category for category in self.large if wanted(category.covariate)],
        )

    @cached_property
    def pooled(self) -> "Encoder":
        """For tables and users' learners: every category has terms, and rare levels share one."""
        shown = self._only(lambda covariate: not covariate.hidden)
        if not shown.large:
            return shown
        categories = [*shown.categories, *(item.commonest(MAX_LEVELS) for item in shown.large)]
        encoder = replace(shown, categories=categories, large=[])
        counts = sorted((count for item in categories for count in item.counts), reverse=True)
        if len(counts) > _SHOWN_LEVELS:
            return encoder.without_rare_levels(counts[_SHOWN_LEVELS] + 1)
        return encoder

    def without_rare_levels(self, fewest: int) -> "Encoder":
        def common(category: Category) -> Category:
            return category.commonest(max(1, sum(count >= fewest for count in category.counts)))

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
                own = rows.frame.get_column(numeric.covariate.key)
                whole = (own if own.dtype == pl.Float32 else own.cast(pl.Float64)).to_numpy()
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
        large = np.empty((len(self.large), len(rows)), np.int32)
        for out, category in zip([*codes, *large], self.categories + self.large, strict=True):
            out[:] = category.codes(rows)
        return Features(numbers, codes, large, self, rows)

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
    sizes = np.sort(np.array([len(category.levels) for category in categories], np.int64))
    most = min(MAX_LEVELS, sizes[np.cumsum(sizes) > _MODEL_LEVELS].min(initial=10**6) - 1)
    small = [category for category in categories if len(category.levels) <= most]
    large = [category for category in categories if len(category.levels) > most]
    return Encoder(covariates, numerics, small, large)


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
    cuts = _cuts((inside - center) / scale, _MOST_BINS // (1 + (len(rows) < _FINE_BINS_FROM_ROWS)))
    return Numeric(covariate, center, scale, low, high, has_gaps, round(signature, 6), cuts)


def _cuts(ordered: Floats, bins: int) -> Floats:
    """Midway between distinct values: all of them if few, else quantiles finer in the tails."""
    after = np.flatnonzero(np.diff(ordered) > 1e-6) + 1
    if len(after) >= bins:
        wanted = np.sin(np.arange(1, bins) * np.pi / (2 * bins)) ** 2 * len(ordered)
        after = np.unique(after[np.searchsorted(after, wanted).clip(max=len(after) - 1)])
    return np.asarray((ordered[after - 1] + ordered[after]) / 2)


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
    return Category(covariate, common["level"].to_list(), common["count"].to_list())
