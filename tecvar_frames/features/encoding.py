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
from tecvar_frames.core.arrays import CACHED_ROWS, Floats, Ints, chunks
from tecvar_frames.core.threads import threaded
from tecvar_frames.features.rows import Rows, as_floats

MISSING, OTHER = "(missing)", "(other)"
# A category with more levels gets no term for each.
MAX_LEVELS = 254
_SHOWN_LEVELS = 1_000
_MOST_PATTERNS = 48
MOST_BINS = 128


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
    # If any, it is their product in standard units, and no column of the frame.
    factors: Sequence["Numeric"] = ()

    def read(self, rows: Rows) -> Floats:
        return product_of(self.factors, rows) if self.factors else rows.numbers(self.covariate.key)

    def standardise(self, values: Floats, out: Floats) -> Floats:
        """Rounding keeps the order, so the fences can come last, where the numbers are narrow."""
        with np.errstate(over="ignore"):
            for piece in chunks(len(values), CACHED_ROWS):
                centered = np.subtract(values[piece], self.center, dtype=np.float64)
                np.multiply(centered, 1 / self.scale, out=out[piece], casting="same_kind")
            fences = (np.array([self.low, self.high]) - self.center) * (1 / self.scale)
            return out.clip(*fences.astype(out.dtype), out=out)


def product_of(factors: Sequence[Numeric], rows: Rows) -> Floats:
    standard = (item.standardise(item.read(rows), np.empty(len(rows))) for item in factors)
    return np.asarray(np.nan_to_num(np.prod(list(standard), axis=0)))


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
        return rows.coded(self.covariate.key, self._codes_of)

    def _codes_of(self, labels: pl.Series) -> Ints:
        column = labels.cast(pl.String)
        levels = pl.Series(self.levels, dtype=pl.String)
        numbers = pl.Series(range(len(levels)), dtype=pl.Int32)
        return column.replace_strict(levels, numbers, default=len(levels)).cast(pl.Int32).to_numpy()


@dataclass(frozen=True)
class Features:
    """Holds standardised numbers, missing-value flags and category codes, each as a matrix row."""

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
        return max([MOST_BINS // 2, *(len(numeric.cuts) + 1 for numeric in self.numerics)])

    @cached_property
    def bin_edges(self) -> NDArray[np.float32]:
        """A row per row of `Features.numbers`, filled out with infinities."""
        cuts = [numeric.cuts for numeric in self.numerics]
        cuts += [np.array([0.5]) for numeric in self.numerics if numeric.has_gaps]
        edges = np.full((len(cuts), MOST_BINS - 1), np.inf, np.float32)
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
        if all(map(wanted, [*self.covariates, *(item.covariate for item in self.numerics)])):
            return self
        return Encoder(
            list(filter(wanted, self.covariates)),
            [numeric for numeric in self.numerics if wanted(numeric.covariate)],
            [category for category in self.categories if wanted(category.covariate)],
            [category for category in self.large if wanted(category.covariate)],
        )

    @cached_property
    def pooled(self) -> "Encoder":
        """Return the encoder for tables and users' learners, in which rare levels share a term."""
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
        """Outliers are clipped to the fences, and missing values are filled with the centre."""
        gappy = [numeric for numeric in self.numerics if numeric.has_gaps]
        marker = {n.covariate.key: len(self.numerics) + i for i, n in enumerate(gappy)}
        numbers = np.empty((len(self.numerics) + len(gappy), len(rows)), np.float32)

        # Gathering is bound by cache misses, and single precision has half as many.
        place = np.zeros(0, np.intp) if rows.place is None else rows.place.astype(np.intp)
        gather_last = 2 * len(place) > rows.frame.height

        def fill(index: int) -> None:
            numeric, out = self.numerics[index], numbers[index]
            if gather_last and not numeric.factors:
                whole = as_floats(rows.frame.get_column(numeric.covariate.key))
                standard = numeric.standardise(whole, np.empty(len(whole), np.float32))
                standard.take(place, out=out, mode="clip")
            else:
                numeric.standardise(numeric.read(rows), out)
            if not (numeric.has_gaps or np.isnan(out.max(initial=0))):
                return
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
        """Return a row per term in the user's units, with NaN for missing and infinite values."""
        dense = self.encode(rows).dense()
        for index, numeric in enumerate(self.numerics):
            dense[index] = numeric.read(rows)
        dense[np.isinf(dense)] = np.nan
        return dense
