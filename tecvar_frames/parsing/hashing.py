"""Hashes of labels. Polars' own change between its versions, and with them the folds would."""

import operator
import zlib
from collections.abc import Sequence
from functools import reduce

import numpy as np
import polars as pl
from numpy.typing import NDArray

from tecvar_frames.core.errors import TecvarError
from tecvar_frames.parsing.text import LABEL_GAPS, is_categorical, is_text, without

Hashes = NDArray[np.uint64]


def scramble(values: Hashes) -> Hashes:
    """Spread each bit over all 64, in place."""
    for multiplier in (0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93):
        values ^= values >> np.uint64(32)
        values *= np.uint64(multiplier)
    values ^= values >> np.uint64(32)
    return values


def number_labels(column: pl.Series) -> pl.Series:
    """Floats as text, with whole ones spelt as integers are."""
    numbers = column.cast(pl.Float64).fill_nan(None)
    return numbers.cast(pl.String).str.strip_suffix(".0").replace("-0", "0")


def label_hashes(column: pl.Series, name: str, role: str) -> pl.Series:
    """Hash each label alike as an integer, a float or text. Missing values stay null."""
    if column.dtype.is_float():
        if (column.fill_nan(None).abs() > 2.0 ** (24 if column.dtype == pl.Float32 else 53)).any():
            raise TecvarError(
                f"Column {name!r} ({role}) holds floats too large to keep identifiers apart. "
                "Load it as text or as integers."
            )
        column = number_labels(column)
    elif column.dtype == pl.Binary:
        column = column.bin.encode("hex")
    elif is_text(column.dtype):
        # A declared category is a label, whatever it spells: NA may be Namibia.
        gaps = [""] if is_categorical(column.dtype) else LABEL_GAPS
        column = without(column.cast(pl.String).str.strip_chars(), gaps)
    else:
        column = column.to_physical()
    whole = column.cast(pl.Int64, strict=False)
    if whole.null_count() > column.null_count() or column.dtype == pl.String:
        whole = _text_numbers(column.cast(pl.String))
    return _as_series(scramble(whole.fill_null(0).to_numpy().astype(np.uint64)), column.is_null())


def _text_numbers(text: pl.Series) -> pl.Series:
    """The integer that a label spells, or else two checksums of it."""
    labels = text.unique().drop_nulls()
    whole = labels.cast(pl.Int64, strict=False)
    others = np.flatnonzero(whole.cast(pl.String).ne_missing(labels).to_numpy())
    raw = labels.gather(others).cast(pl.Binary).to_list()
    sums = np.array([zlib.crc32(item) << 32 | zlib.crc32(item[::-1]) for item in raw], np.uint64)
    numbers = whole.fill_null(0).to_numpy().copy()
    numbers[others] = sums.view(np.int64)
    return text.replace_strict(labels, pl.Series(numbers), default=None, return_dtype=pl.Int64)


def joint_hashes(hashes: Sequence[pl.Series]) -> pl.Series:
    total = np.zeros(len(hashes[0]), np.uint64)
    for column in hashes:
        total = scramble(total + column.fill_null(0).to_numpy().astype(np.uint64))
    return _as_series(total, reduce(operator.or_, (column.is_null() for column in hashes)))


def _as_series(hashes: Hashes, gaps: pl.Series) -> pl.Series:
    series = pl.Series(gaps.name, (hashes >> np.uint64(1)).view(np.int64))
    return series.set(gaps, None) if gaps.any() else series
