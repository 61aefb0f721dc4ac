"""The rows of one comparison: one outcome, and one treated arm against control."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

from tecvar_frames.columns.events import EVENT, is_event_role
from tecvar_frames.columns.plan import STRATUM, Covariate, DecodingPlan
from tecvar_frames.columns.ratio import DENOMINATOR
from tecvar_frames.columns.reading import ROW
from tecvar_frames.columns.resolver import PREDICTIONS, ColumnRef
from tecvar_frames.core.arrays import Bools, Floats, Ints, constant, is_constant, take
from tecvar_frames.parsing.hashing import Hashes, scramble

Small = TypeVar("Small", bound=np.integer[Any])


@dataclass(frozen=True)
class Rows:
    """Checked columns. Covariates stay in their frame, where `place` finds each row."""

    frame: pl.DataFrame
    place: Ints | None
    treated: Bools
    outcome: Floats
    weight: Floats
    # Those of cluster, stratum, folds, policy, event, denominator and the predictions that were
    # given. Where small strata serve as clusters, `unit` keeps the user's own.
    given: dict[str, Floats]

    def __len__(self) -> int:
        return len(self.treated)

    def take(self, index: Ints | slice) -> "Rows":
        if self.place is not None:
            place = self.place[index]
        else:
            place = np.arange(*index.indices(len(self))) if isinstance(index, slice) else index
        return Rows(
            self.frame,
            place,
            take(self.treated, index),
            take(self.outcome, index),
            take(self.weight, index),
            {role: take(values, index) for role, values in self.given.items()},
        )

    def positions(self) -> Ints:
        return np.arange(len(self)) if self.place is None else self.place

    def compact(self) -> "Rows":
        """The same rows without the rest of their frame, to store or to send."""
        return (
            self if self.place is None else replace(self, frame=self.frame[self.place], place=None)
        )

    def numbers(self, key: str) -> Floats:
        """Return a numeric covariate, with NaN for missing values. The array may be read-only."""
        column = self.frame.get_column(key)
        if self.place is not None and 4 * len(self.place) < len(column):
            return column.gather(self.place).cast(pl.Float64).to_numpy()
        values = column.cast(pl.Float64).to_numpy()
        return values if self.place is None else values.take(self.place)

    def coded(self, key: str, code: Callable[[pl.Series], NDArray[Small]]) -> NDArray[Small]:
        """`code` of a column. Codes are small, so quicker to put in order than the values."""
        if self.place is None or 8 * len(self) < self.frame.height:
            return code(self.column(key))
        return code(self.frame.get_column(key)).take(self.place)

    def column(self, key: str) -> pl.Series:
        column = self.frame.get_column(key)
        return column if self.place is None else column.gather(self.place)

    def input_positions(self) -> Ints:
        return self.column(ROW).to_numpy()

    def position_hashes(self, salt: int = 0) -> Hashes:
        """Return a random number for each row, which is the same in any batch or order."""
        return scramble(self.input_positions().astype(np.uint64) + np.uint64(salt))


def as_floats(column: pl.Series) -> Floats:
    """Return floats, with NaN for missing values. Float32 is kept, and may be a read-only view."""
    return (column if column.dtype == pl.Float32 else column.cast(pl.Float64)).to_numpy()


def alike_but_for_outcome(first: Rows, second: Rows, covariates: Sequence[Covariate]) -> bool:
    """Whether rows of one frame have the same covariates, arms and other roles, place by place."""
    roles = first.given.keys() - {DENOMINATOR}
    if len(first) != len(second) or roles != second.given.keys() - {DENOMINATOR}:
        return False
    pairs = [(first.treated, second.treated), (first.weight, second.weight)]
    pairs += [(first.given[role], second.given[role]) for role in roles]
    if not all(np.array_equal(*pair) for pair in pairs):
        return False
    moved = np.flatnonzero(first.positions() != second.positions())
    one, other = first.take(moved), second.take(moved)
    return all(one.column(item.key).equals(other.column(item.key)) for item in covariates)


def concat_rows(parts: Sequence[Rows]) -> Rows:
    if len(parts) == 1:
        return parts[0]
    return Rows(
        pl.concat([part.compact().frame for part in parts], how="vertical_relaxed", rechunk=False),
        None,
        np.concatenate([part.treated for part in parts]),
        np.concatenate([part.outcome for part in parts]),
        np.concatenate([part.weight for part in parts]),
        {role: np.concatenate([part.given[role] for part in parts]) for role in parts[0].given},
    )


def select_rows(batch: pl.DataFrame, plan: DecodingPlan, outcome: ColumnRef, arm: int) -> Rows:
    """Leaves out other arms, zero weights and the missing outcomes that the checks let through."""
    rows = every_row(batch, plan, outcome, arm)
    is_control = batch.get_column(plan.roles.treatment.key).to_numpy() == 0
    used = (rows.treated | is_control) & ~np.isnan(rows.outcome)
    if not is_constant(rows.weight):
        used &= rows.weight > 0
    return rows if used.all() else rows.take(np.flatnonzero(used))


def every_row(batch: pl.DataFrame, plan: DecodingPlan, outcome: ColumnRef, arm: int) -> Rows:
    """Return the rows of a batch from which `select_rows` would leave nothing out."""
    roles, count = plan.roles, batch.height
    code = batch.get_column(roles.treatment.key).to_numpy()
    given = {role: constant(value, count) for role, value in roles.numbers.items()}
    for role, ref in roles.optional.items():
        if is_event_role(role):
            continue
        column = batch.get_column(ref.key)
        labels = role not in (*PREDICTIONS, "weights", "policy")
        given[role] = (column.fill_null(0) if labels else column).to_numpy()
    if event := roles.event(outcome):
        given[EVENT] = batch.get_column(event.key).to_numpy()
    if parts := roles.ratios.get(outcome.key):
        given[DENOMINATOR] = batch.get_column(parts[1].key).to_numpy()
    keys = [ROW, *(item.key for item in plan.covariates), *(ref.key for ref in plan.identifiers)]
    if roles.strata:
        given[STRATUM] = batch.get_column(STRATUM).fill_null(0).to_numpy()
        keys.append(STRATUM)
    if offset := float(plan.offsets.get(outcome.key, 0)):
        given |= {role: given[role] - offset for role in ("mu0", "mu1") if role in given}
    weight = given.pop("weights", constant(1, count))
    values = batch.get_column(outcome.key).to_numpy()
    frame = pl.DataFrame([batch.get_column(key) for key in keys])
    return Rows(frame, None, code == arm, values, weight, given)


def unlabelled_rows(frame: pl.DataFrame) -> Rows:
    """Decoded covariates with no arm or outcome, to be predicted."""
    count = frame.height
    return Rows(frame, None, np.zeros(count, bool), constant(0, count), constant(1, count), {})
