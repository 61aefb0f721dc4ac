"""Splits rows into folds at random, balanced by arm and stratum, and never splitting a cluster."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import polars as pl

from tecvar_frames.columns.plan import STRATUM, Covariate
from tecvar_frames.core.arrays import Bools, Floats, Ints
from tecvar_frames.core.errors import TecvarError
from tecvar_frames.core.options import StudyOptions
from tecvar_frames.core.shared_work import UNSHARED, SharedWork
from tecvar_frames.crossfit.arm_counts import ArmCounts, cluster_numbers
from tecvar_frames.features.ordering import (
    exact_hashes,
    row_hashes,
    sorted_by_hash,
    with_ties_broken,
)
from tecvar_frames.features.rows import Rows, alike_but_for_outcome

# Learners that validate split their training rows into this many slices.
SLICES = 4
# From so many rows on, all outcomes get the same folds, which lets them share much of the work.
# Below that each has its own, so that an unlucky split is not theirs all at once.
_SAME_FOLDS_FROM_ROWS = 100_000


def training_folds(fold: int, count: int, scheme: str) -> list[int]:
    if scheme == "none":
        return list(range(count))
    reach = (count - 1) // 2 if scheme == "ring" else count - 1
    return [(fold + step) % count for step in range(1, reach + 1)]


@dataclass(frozen=True)
class FoldedRows:
    """Rows sorted by fold, then arm, then `draw`: a uniform number that picks samples."""

    rows: Rows
    fold: Ints
    draw: Floats
    slice: Ints

    def take(self, index: Ints) -> "FoldedRows":
        return FoldedRows(
            self.rows.take(index), self.fold[index], self.draw[index], self.slice[index]
        )

    def with_frame(self, frame: pl.DataFrame) -> "FoldedRows":
        return replace(self, rows=replace(self.rows, frame=frame))


@dataclass(frozen=True)
class FoldOrder:
    """`FoldedRows` without the rows, which is small enough to keep."""

    index: Ints
    fold: Ints
    draw: Floats
    slice: Ints


def in_folds(rows: Rows, order: FoldOrder) -> FoldedRows:
    return FoldedRows(rows.take(order.index), order.fold, order.draw, order.slice)


def in_same_folds(first: FoldedRows, second: FoldedRows, covariates: Sequence[Covariate]) -> bool:
    orders = (first.fold, second.fold), (first.draw, second.draw), (first.slice, second.slice)
    same = all(np.array_equal(*pair) for pair in orders)
    return same and alike_but_for_outcome(first.rows, second.rows, covariates)


@dataclass(frozen=True)
class FoldSplitter:
    count: int
    covariates: Sequence[Covariate]
    sign: int
    seed: tuple[int, ...]
    # The user's folds that hold rows, where folds is a column.
    given_folds: Ints | None
    cluster_ids: Ints | None
    cluster_slots: Ints | None
    pooled: bool

    def cluster_numbers(self, rows: Rows) -> Ints | None:
        if self.cluster_ids is None:
            return None
        return cluster_numbers(rows, self.cluster_ids, pooled=self.pooled)

    def assign_folds(
        self, rows: Rows, part: int, *, by_content: bool, shared: SharedWork = UNSHARED
    ) -> FoldOrder:
        """Shuffle each arm, and hand out the slots in turn.

        A slot stands for a fold and a slice: it is slice × count + fold. With `by_content`,
        the shuffle starts from an order by content, so the rows' own order does not matter.
        Without it, the outcome has no say.
        """
        if not by_content:
            by_arm = np.argsort(rows.treated, kind="stable")
            salt = len(rows), int(np.count_nonzero(rows.treated))
            return self._deal(rows, by_arm, self._generator(part, *salt))
        hashes = shared.once("hashes", lambda: row_hashes(rows, self.covariates))
        fingerprint, same_folds = int(hashes.sum()), len(rows) >= _SAME_FOLDS_FROM_ROWS

        def deal(order: Ints) -> FoldOrder:
            salt = [fingerprint] if same_folds else self._salt(rows, fingerprint)
            return self._deal(rows, order, self._generator(part, *salt))

        by_hash, tied = shared.once("ties", lambda: sorted_by_hash(hashes))
        # Clusters are dealt out beforehand, and there too the outcome breaks ties.
        if same_folds and not len(tied) and self.cluster_slots is None:
            return shared.once(("folds", self.seed), lambda: deal(by_hash))
        if not len(tied):
            return deal(by_hash)
        exact = shared.once(
            "exact", lambda: exact_hashes(rows.take(by_hash[tied]), self.covariates)
        )
        order = with_ties_broken(rows, hashes, by_hash, tied, exact, self.sign)
        if same_folds:
            # Only tied rows are sorted by outcome, so only they need the shuffle with its salt.
            luck = self._generator(part, *self._salt(rows, fingerprint)).random(len(tied))
            twins = pl.DataFrame({"row": order[tied], "hash": hashes[order[tied]], "luck": luck})
            order[tied] = twins.sort("hash", "luck")["row"].to_numpy()
        return deal(order)

    def _generator(self, part: int, *salt: int) -> np.random.Generator:
        return np.random.default_rng([*self.seed, part, *salt])

    def _deal(self, rows: Rows, by_arm: Ints, rng: np.random.Generator) -> FoldOrder:
        """`by_arm` has the control rows and then the treated."""
        # NumPy shuffles integers of the machine's own size the fastest.
        shuffled = by_arm.astype(np.intp)
        for arm in np.split(shuffled, [np.count_nonzero(~rows.treated)]):
            rng.shuffle(arm)
        order: Ints = shuffled.astype(np.int32 if len(rows) < 2**31 else np.int64)
        draw = _even_draws(rows.treated, rng)
        slot = self._slots(rows, order, rng)
        fold = (slot % self.count).astype(np.int8)
        if self.given_folds is not None:
            fold = np.searchsorted(self.given_folds, rows.given["folds"][order]).astype(np.int8)
        by_fold = np.argsort(fold, kind="stable")
        slices = (slot // self.count).astype(np.int8)
        return FoldOrder(order[by_fold], fold[by_fold], draw[by_fold], slices[by_fold])

    def _slots(self, rows: Rows, order: Ints, rng: np.random.Generator) -> Ints:
        if self.cluster_slots is not None:
            return np.asarray(self.cluster_slots[self.cluster_numbers(rows)][order])
        turns = np.roll(np.arange(self.count * SLICES, dtype=np.int16), rng.integers(self.count))
        slots = np.tile(turns, len(order) // len(turns) + 1)[: len(order)]
        if STRATUM in rows.given:
            by_stratum = np.lexsort((rows.treated[order], rows.given[STRATUM][order]))
            slots[by_stratum] = slots.copy()
        return slots

    def _salt(self, rows: Rows, fingerprint: int) -> list[int]:
        """Ties the shuffle to the data set. One fixed shuffle of rows that are sorted by outcome
        would give every study with discrete covariates the same luck."""
        if not len(rows):
            return []
        outcome = self.sign * rows.outcome
        middle = cast(float, pl.Series(outcome).quantile(0.5, "higher"))
        sides = (outcome < middle, outcome > middle)
        return [fingerprint, *(int(np.count_nonzero(side & rows.treated)) for side in sides)]


def _even_draws(treated: Bools, rng: np.random.Generator) -> Floats:
    """Evenly spaced in (0, 1) within each arm, so that a sample takes the same share of both."""
    count = np.count_nonzero(treated)
    ranks = [np.arange(size, dtype=np.float32) for size in (len(treated) - count, count)]
    return np.concatenate([(rank + rng.random()) / max(len(rank), 1) for rank in ranks])


def make_splitter(
    counts: ArmCounts,
    folds: int | None,
    covariates: Sequence[Covariate],
    sign: int,
    seed: tuple[int, ...],
) -> FoldSplitter:
    """`folds` is None where the rows bring their own."""
    given = np.flatnonzero(counts.fold_rows) if folds is None else None
    count = folds or int(np.count_nonzero(counts.fold_rows))
    if counts.clusters is None:
        return FoldSplitter(count, covariates, sign, seed, given, None, None, pooled=False)
    table = {name: counts.clusters[name].to_numpy() for name in counts.clusters.columns}
    if not counts.pooled and (split := (table["first_fold"] != table["last_fold"]).sum()):
        raise TecvarError(
            f"The folds column splits {split:,} clusters across folds. "
            "Give all rows of a cluster one fold, or pass a number as folds."
        )
    rng = np.random.default_rng([*seed, int(table["content"].sum())])
    order = rng.permutation(np.lexsort((table["outcome"], table["size"], table["content"])))
    # Control, mixed and treated clusters each take their turn round the folds.
    kind = (table["treated"] > 0).astype(int) + (table["treated"] == table["size"])
    # So do those of each stratum, unless the strata are the clusters.
    stratum = np.where(table[STRATUM] == table["cluster"], 0, table[STRATUM] * (not counts.pooled))
    order = order[np.lexsort((stratum[order], kind[order]))]
    slots = np.empty(len(order), np.int16)
    slots[order] = np.arange(len(order)) % (count * SLICES)
    return FoldSplitter(
        count, covariates, sign, seed, given, table["cluster"], slots, counts.pooled
    )


def too_small(counts: ArmCounts, options: StudyOptions, *, fitting: bool) -> str | None:
    """Why these rows cannot be analysed, if they cannot. Fitting models takes more of them."""
    folds, scheme = options["folds"], options["cross_fit"]
    count = folds if isinstance(folds, int) else int(np.count_nonzero(counts.fold_rows))
    if fitting and count < (needed := 3 if scheme == "ring" else 2):
        return (
            f"Too few folds: the folds column gives {count}, and cross_fit={scheme!r} needs at "
            f"least {needed}. Give it more values, or pass a number as folds."
        )
    units: list[tuple[Any, ...]] = [("rows", *counts.rows, 2 * count if fitting else 2)]
    if counts.clusters is not None:
        size, treated = counts.clusters["size"], counts.clusters["treated"]
        fewest = count if fitting and isinstance(folds, int) else 2
        units.append(("clusters", (treated < size).sum(), (treated > 0).sum(), fewest))
    for unit, in_control, in_treated, fewest in units:
        if min(in_control, in_treated) < fewest:
            fix = f" for {count} folds. Use fewer folds or" if fewest > 2 else ". Use"
            return (
                f"Too few {unit}: {in_treated:,} treated and {in_control:,} control, where each "
                f"arm needs at least {fewest}{fix} more data."
            )
    return None
