"""An order of the rows that depends on their content alone."""

import zlib
from collections.abc import Sequence
from functools import reduce

import numpy as np
import polars as pl
from numpy.typing import NDArray

from tecvar_frames.columns.plan import STRATUM, Covariate
from tecvar_frames.core.arrays import Ints, chunks, is_constant
from tecvar_frames.core.threads import threaded
from tecvar_frames.features.rows import Rows
from tecvar_frames.parsing.hashing import Hashes, scramble
from tecvar_frames.parsing.text import GAPS

_LANES, _CACHED_ROWS = 2, 131_072
# Most columns show in their first few rows that they vary.
_GLANCE = 100
# These depend on how labels are spelt, so they break ties last.
_HASHED = (STRATUM, "unit", "cluster")


def row_hashes(rows: Rows, covariates: Sequence[Covariate]) -> Hashes:
    """Hashes of the covariates and the arm, blind to names, labels, types and column order.

    Numbers count at single precision, as CSV parsers disagree on the last digit. Outcomes and
    weights stay out, so that changing their units changes nothing.
    """

    def lane(columns: Sequence[Covariate]) -> Hashes:
        total = np.zeros(len(rows), np.uint64)
        for covariate in columns:
            bits = _bits(rows, covariate)
            if (bits[:_GLANCE] != bits[:1]).any() or (bits != bits[:1]).any():
                bits ^= bits >> np.uint32(15)
                multiplier = scramble(bits.sum(dtype=np.uint64, keepdims=True)) | np.uint64(1)
                for own in chunks(len(bits), _CACHED_ROWS):
                    total[own] += np.multiply(bits[own], multiplier, dtype=np.uint64)
        return total

    lanes = threaded(lane, [covariates[start::_LANES] for start in range(_LANES)], len(rows))
    # The top bit is the arm, so that sorting puts the control rows first.
    hashes = scramble(reduce(np.add, lanes) + rows.treated) >> np.uint64(1)
    hashes |= rows.treated.astype(np.uint64) << np.uint64(63)
    return hashes


def sorted_by_hash(hashes: Hashes) -> tuple[Ints, Ints]:
    """The rows by arm and hash, and the places in that order where neighbours may be tied."""
    # A plain sort is several times faster than argsort, so each row's place rides in the low bits.
    shift = np.uint64(len(hashes).bit_length())
    packed = hashes >> shift << shift
    packed |= np.arange(len(hashes), dtype=np.uint64)
    packed = np.sort(packed)
    same = (packed[1:] ^ packed[:-1]) >> shift == 0
    order: Ints = (packed & ~(~np.uint64(0) << shift)).view(np.int64)
    return order, np.flatnonzero(np.append(same, False) | np.append(False, same))


def exact_hashes(rows: Rows, covariates: Sequence[Covariate]) -> Hashes:
    """Hashes of the covariates with all their digits, and with their labels as spelt."""
    exact = np.zeros(len(rows), np.uint64)
    for covariate in sorted(covariates, key=lambda item: item.name):
        if covariate.categorical:
            exact = scramble(exact + rows.coded(covariate.key, _spellings))
        else:
            values = np.nan_to_num(rows.numbers(covariate.key) + 0.0, nan=np.inf, posinf=np.inf)
            exact = scramble(exact + values.view(np.uint64))
    return exact


def with_ties_broken(
    rows: Rows, hashes: Hashes, order: Ints, tied: Ints, exact: Hashes, sign: int
) -> Ints:
    """A copy of `order`, sorted further by all else that tells rows apart.

    `exact` has the `exact_hashes` of the tied rows, and `sign` orients the outcome.
    """
    order = order.copy()
    some = rows.take(order[tied])
    keys = [hashes[order[tied]], sign * some.outcome, some.weight]
    keys += [values for role, values in some.given.items() if role not in _HASHED]
    keys += [exact, *(some.given[role] for role in _HASHED if role in some.given)]
    frame = pl.DataFrame({str(i): key for i, key in enumerate(keys) if not is_constant(key)})
    order[tied] = order[tied][frame.select(pl.arg_sort_by(frame.columns)).to_series().to_numpy()]
    return order


def _spellings(labels: pl.Series) -> NDArray[np.uint32]:
    column = labels.cast(pl.String).fill_null("")
    levels = column.unique()
    codes = [0 if level.lower() in GAPS else zlib.crc32(level.encode()) for level in levels]
    return column.replace_strict(levels, codes, return_dtype=pl.UInt32).to_numpy()


def _bits(rows: Rows, covariate: Covariate) -> NDArray[np.uint32]:
    if covariate.categorical:
        # A level is known by its counts in each arm, so that renaming it changes nothing.
        table = pl.DataFrame({"level": rows.column(covariate.key), "treated": rows.treated})
        counts = pl.len().cast(pl.UInt64) * 2_654_435_761 + pl.col("treated").sum()
        return table.select(counts.over("level")).to_series().to_numpy().astype(np.uint32)
    with np.errstate(over="ignore"):
        values = rows.numbers(covariate.key).astype(np.float32)
    values += np.float32(0)  # -0.0 and 0.0 have different bits, and so do NaNs.
    if np.isnan(values.max(initial=0)):
        values[np.isnan(values)] = np.inf
    return values.view(np.uint32)
