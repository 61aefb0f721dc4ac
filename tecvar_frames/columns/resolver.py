"""Finds the columns that names, expressions and selectors refer to."""

import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from tecvar_frames.columns import expressions
from tecvar_frames.columns.expressions import columns_read, output_schema
from tecvar_frames.columns.ratio import Ratio
from tecvar_frames.columns.telling_names import (
    names_a_flag,
    names_a_moment,
    names_an_assignment,
    names_an_event,
)
from tecvar_frames.core.errors import TecvarError, listing, nearest
from tecvar_frames.parsing.identifiers import names_a_design, names_a_place, names_a_unit
from tecvar_frames.parsing.text import is_text
from tecvar_frames.sources.source import Source, is_instance

PREDICTIONS = ("propensity", "cate", "mu0", "mu1", "var0", "var1", "residual_variance")
# Functions of the covariates, so they may share a column with them and with each other.
_DERIVED = {*PREDICTIONS, "policy", "covariates", "effect_covariates"}
_MOST_WATCHED, _MOST_PLACES, _MOST_TIMES, _MOST_COUNTERS, _MOST_CATEGORIES = 5, 5, 5, 3, 10
# An expression for one of these keeps the columns it reads out of the default covariates.
_HIDES_ITS_INPUTS = {"treatment", "outcome", "event", "weights", "cluster", "folds"}


@dataclass(frozen=True, eq=False)
class ColumnRef:
    """One column in use. Batches hold it under `key`, so no user's name can collide."""

    key: str
    name: str
    dtype: pl.DataType
    position: int | None = None
    expression: pl.Expr | None = None
    # The columns that the expression reads.
    reads: tuple[str, ...] = ()
    # These are the time zones of the dates and timestamps among them.
    read_zones: tuple[tuple[str, str | None], ...] = ()


def time_zones(schema: Mapping[str, pl.DataType]) -> dict[str, str | None]:
    """Return the zone of each column of dates or timestamps, which is None if it has none."""
    dated = {name: dtype for name, dtype in schema.items() if dtype in (pl.Date, pl.Datetime)}
    return {name: getattr(dtype, "time_zone", None) for name, dtype in dated.items()}


def loose(label: Hashable) -> Hashable:
    """A name without its case, surrounding spaces or byte-order mark."""
    return label.lstrip("\ufeff").strip().casefold() if isinstance(label, str) else label


def is_usable(dtype: pl.DataType) -> bool:
    return not (dtype.is_nested() or dtype in (pl.Object, pl.Binary))


class ColumnResolver:
    """Resolves names, expressions and selectors, and refuses a column in two roles."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.needed: set[int] = set()
        # These are the numerator and the denominator of each ratio, by the outcome's key.
        self.ratios: dict[str, tuple[ColumnRef, ColumnRef]] = {}
        self._position = {label: position for position, label in enumerate(source.labels)}
        self._repeated = {label for label, count in Counter(source.labels).items() if count > 1}
        self._role_of: dict[int, str] = {}
        self._hidden: set[int] = set()
        self._count = 0

    def is_list(self, asked: Any) -> bool:
        if isinstance(asked, tuple) and _is_hashable(asked) and asked in self._position:
            return False
        return isinstance(asked, Iterable) and not isinstance(asked, str | bytes | pl.Expr)

    def one(self, role: str, asked: Any) -> ColumnRef:
        self._refuse_values(role, asked, even_names=True)
        refs = self.several(role, asked)
        if len(refs) != 1:
            fix = " Join them with pl.concat_str([...], separator='|')." * (role == "cluster")
            raise TecvarError(f"{role} must be one column, but it names {len(refs)}.{fix}")
        return refs[0]

    def _refuse_values(self, role: str, asked: Any, *, even_names: bool) -> None:
        """An array may list names, as `frame.columns` does, but is more often a column's values."""
        is_array = isinstance(asked, pl.Series | np.ndarray) or is_instance(
            asked, "pandas", "Series"
        )
        if is_instance(asked, "pandas.core.col", "Expression"):
            raise TecvarError(f"{role} takes a Polars expression, on any frame: write pl.col(...).")
        if isinstance(asked, pl.DataFrame) or (
            is_array and (even_names or len(asked.shape) != 1 or len(asked) > len(self._position))
        ):
            raise TecvarError(
                f"{role} takes a column's name or a Polars expression, not its values. "
                "Add the values to the frame as a column, and pass its name."
            )

    def several(self, role: str, asked: Any) -> list[ColumnRef]:
        self._refuse_values(role, asked, even_names=False)
        refs: list[ColumnRef] = []
        for item in asked if self.is_list(asked) else [asked]:
            if isinstance(item, pl.Expr):
                refs += self._evaluate(role, item)
            elif isinstance(item, Ratio):
                refs.append(self._ratio(role, item))
            else:
                refs.append(self._column(role, self.find(role, item)))
        if twice := [name for name, n in Counter(ref.name for ref in refs).items() if n > 1]:
            raise TecvarError(
                f"{role} has duplicate names: {listing(twice)}. "
                "List each column once, and give expressions their own names with .alias()."
            )
        for ref in refs:
            if not (
                is_usable(ref.dtype) or (role in ("cluster", "strata") and ref.dtype == pl.Binary)
            ):
                raise TecvarError(
                    f"Column {ref.name!r} ({role}) holds nested, binary or other objects. "
                    "Unnest or decode it, so that it holds numbers or text."
                )
        return refs

    def _ratio(self, role: str, ratio: Ratio) -> ColumnRef:
        """Return an outcome that has the ratio's name, and whose values are its numerator's."""
        if role != "outcome":
            raise TecvarError(
                f"Only an outcome can be a Ratio, but {ratio.name!r} was passed as {role}. For "
                "each row's own quotient, divide two columns in a Polars expression."
            )
        numerator, denominator = self.one(role, ratio.numerator), self.one(role, ratio.denominator)
        self.ratios[numerator.key] = numerator, denominator
        return replace(numerator, name=ratio.name)

    def the_rest(self) -> tuple[list[ColumnRef], list[str]]:
        refs, nested = [], []
        for position, label in enumerate(self.source.labels):
            if position in self._role_of or position in self._hidden:
                continue
            self._refuse_repeated(label)
            if is_usable(self.source.dtype(position)):
                refs.append(self._column("covariates", position))
            else:
                nested.append(self.source.names[position])
        return refs, nested

    def watched(self, *, units: bool, design: bool, events: bool) -> list[ColumnRef]:
        """Return unused columns whose names say that they may show how rows were assigned.

        `units`, `design` and `events` ask for identifiers, for strata and arms, and for the flag
        of a censored time. Places and times are always wanted.
        """

        def is_telling(name: str, dtype: pl.DataType) -> bool:
            if (design and names_an_assignment(name)) or (events and names_an_event(name)):
                return _is_a_label(dtype) or dtype == pl.Boolean or dtype.is_float()
            is_unit = units and names_a_unit(name)
            return _is_a_label(dtype) and (is_unit or (design and names_a_design(name, dtype)))

        def is_a_place(name: str, dtype: pl.DataType) -> bool:
            return names_a_place(name) and (_is_a_label(dtype) or dtype.is_float())

        def is_a_time(name: str, dtype: pl.DataType) -> bool:
            return not dtype.is_numeric() and names_a_moment(name, dtype)

        def counts_time(name: str, dtype: pl.DataType) -> bool:
            return dtype.is_numeric() and names_a_moment(name, dtype)

        return [
            *self._unused(is_telling, _MOST_WATCHED),
            *self._unused(is_a_place, _MOST_PLACES),
            *self._unused(is_a_time, _MOST_TIMES),
            *self._unused(counts_time, _MOST_COUNTERS),
        ]

    def unused_categories(self) -> list[ColumnRef]:
        """Return unused columns of text and flags, which may describe the rows that are dropped.

        Only text is read from a stream, as a scanned file may hold a flag that fails to parse.
        """

        def is_a_category(name: str, dtype: pl.DataType) -> bool:
            is_flag = dtype == pl.Boolean or (dtype.is_numeric() and names_a_flag(name))
            return is_text(dtype) or (is_flag and self.source.in_memory)

        return self._unused(is_a_category, _MOST_CATEGORIES)

    def _unused(self, is_wanted: Callable[[str, pl.DataType], bool], most: int) -> list[ColumnRef]:
        refs: list[ColumnRef] = []
        for position, name in enumerate(self.source.names):
            if position in self.needed or self.source.labels[position] in self._repeated:
                continue
            # A type can be costly to find, so the name is asked first.
            guesses = [pl.Date()] if position in self.source.times else [pl.String(), pl.Int64()]
            # A pandas column of Python dates is not known as one until it is converted.
            guesses += [pl.Date()] * names_a_design(name, pl.Date())
            may_be_wanted = any(is_wanted(name, dtype) for dtype in guesses)
            if len(refs) < most and may_be_wanted and is_wanted(name, self.source.dtype(position)):
                refs.append(self._column("watched", position))
        return refs

    def among(self, asked: Any, covariates: list[ColumnRef]) -> list[ColumnRef] | None:
        """The effect covariates, each of which is one of the covariates."""
        if asked is None:
            return None
        wanted = [ref.name for ref in self.several("effect_covariates", asked)]
        by_name = {ref.name: ref for ref in covariates}
        if outside := [name for name in wanted if name not in by_name]:
            raise TecvarError(
                f"effect_covariates must be among the covariates, but {listing(outside)} is not. "
                "Add it to covariates, or remove it from effect_covariates."
            )
        return [by_name[name] for name in wanted]

    def find(self, role: str, label: Any, *, exact: bool = False) -> int:
        if isinstance(label, str) and label not in self._position and not exact:
            alike = [item for item in self.source.labels if loose(item) == loose(label)]
            label = alike[0] if len(alike) == 1 else label
        if not _is_hashable(label) or label not in self._position:
            raise TecvarError(f"The frame has no column {label!r} ({role}). {self._advice(label)}")
        self._refuse_repeated(label)
        return self._position[label]

    def _advice(self, label: Any) -> str:
        labels = self.source.labels
        if not labels:
            return "It is empty: it has no columns at all."
        if isinstance(label, str) and label in self.source.index_names:
            return "It is in the index: call .reset_index() first."
        if len(labels) == 1 and (found := re.search(r"[;,|\t]", str(labels[0]))):
            return (
                f"Its only column is {labels[0]!r}: read the file again with {found[0]!r} as "
                "the separator."
            )
        if sum(str(item).startswith(("Unnamed: ", "_duplicated_")) for item in labels) > 1:
            header = " If the file has a title above its header, skip that when reading it."
            return nearest(label, labels) + header
        return nearest(label, labels)

    def _refuse_repeated(self, label: Hashable) -> None:
        if label in self._repeated:
            raise TecvarError(
                f"The frame has duplicate columns named {label!r}. Rename or drop all but one."
            )

    def _key(self) -> str:
        self._count += 1
        return f"c{self._count}"

    def _column(self, role: str, position: int) -> ColumnRef:
        name = self.source.names[position]
        earlier = self._role_of.get(position, role)
        if role == "strata":  # Strata share a column with anything but the treatment or outcome.
            earlier = earlier if earlier in ("treatment", "outcome") else role
        else:
            self._role_of.setdefault(position, role)
        shared = {earlier, role}
        if len(shared) > 1 and not (shared <= _DERIVED or shared == {"cluster", "folds"}):
            raise TecvarError(
                f"Column {name!r} is given two roles, {earlier} and {role}. "
                f"Remove it from one of them."
            )
        self.needed.add(position)
        return ColumnRef(self._key(), name, self.source.dtype(position), position)

    def _evaluate(self, role: str, expression: pl.Expr) -> list[ColumnRef]:
        names = list(self.source.names)
        roots = expression.meta.root_names()
        # pl.nth(0) names no root, yet reads a column.
        expands = expression.meta.has_multiple_outputs() or (
            not roots and output_schema(expression, {}) is None
        )
        if not expands:
            for root in roots:
                if root not in names:
                    self.find(role, root, exact=True)
        read = range(len(names)) if expands else [names.index(root) for root in roots]
        empty = pl.LazyFrame(schema={names[index]: self.source.dtype(index) for index in read})
        try:
            schema = empty.select(expression).collect_schema()
        except pl.exceptions.PolarsError as error:
            raise TecvarError(
                f"The expression for {role} cannot be evaluated on the frame: {error}"
            ) from None
        if expression.meta.is_column_selection():
            chosen = [names.index(name) for name in schema]
            if role in ("covariates", "effect_covariates"):
                chosen = [index for index in chosen if not self._passes_over(expression, index)]
            return [self._column(role, index) for index in chosen]
        if expands:
            return self._expand(role, expression, empty, schema)
        self._reads(role, read)
        [(name, dtype)] = schema.items()
        # A group column keeps Polars' name, as programs find it in the result by that.
        name = name if role == "by" else expressions.label(expression, name)
        return [self._computed(name, dtype, expression, tuple(dict.fromkeys(roots)))]

    def _computed(
        self, name: str, dtype: pl.DataType, expression: pl.Expr, reads: tuple[str, ...]
    ) -> ColumnRef:
        schema = {own: self.source.dtype(self.source.names.index(own)) for own in reads}
        zones = tuple(time_zones(schema).items())
        return ColumnRef(self._key(), name, dtype, None, expression, reads, zones)

    def _passes_over(self, selector: pl.Expr, position: int) -> bool:
        """A pattern such as cs.numeric() leaves out columns with another role, unless it names
        them, which shows in its failing without them."""
        if (position not in self._role_of and position not in self._hidden) or self._role_of.get(
            position
        ) == "covariates":
            return False
        names = self.source.names
        others = {name: self.source.dtype(i) for i, name in enumerate(names) if i != position}
        return output_schema(selector, others) is not None

    def _reads(self, role: str, positions: Iterable[int]) -> None:
        for position in positions:
            self._refuse_repeated(self.source.labels[position])
            if role == "covariates" and self._role_of.get(position) in ("treatment", "outcome"):
                self._column(role, position)
            self.needed.add(position)
            if role in _HIDES_ITS_INPUTS:
                self._hidden.add(position)

    def _expand(
        self, role: str, expression: pl.Expr, empty: pl.LazyFrame, schema: pl.Schema
    ) -> list[ColumnRef]:
        """An expression over a selector may read any column, and give several."""
        names = list(self.source.names)
        reads = tuple(sorted(columns_read(expression, empty), key=names.index))
        self._reads(role, map(names.index, reads))
        bundle = pl.struct(expression)
        return [
            self._computed(name, dtype, bundle.struct[index], reads)
            for index, (name, dtype) in enumerate(schema.items())
        ]


def _is_a_label(dtype: pl.DataType) -> bool:
    return dtype.is_integer() or is_text(dtype) or dtype in (pl.Date, pl.Datetime)


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True
