"""`Rule` gives a named group as a mask for any frame, as SQL for an engine, and in words."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from tecvar_frames.columns.arms import as_labels
from tecvar_frames.columns.plan import Covariate
from tecvar_frames.columns.resolver import ColumnRef
from tecvar_frames.core.arrays import Bools
from tecvar_frames.core.errors import TecvarError, warn
from tecvar_frames.core.forking import refuse_dead_fork
from tecvar_frames.features.rows import unlabelled_rows
from tecvar_frames.new_rows.drift import DriftWatch, Profile
from tecvar_frames.new_rows.reader import RowReader
from tecvar_frames.rules.condition import Segment, members
from tecvar_frames.rules.segment_parser import parse_segments
from tecvar_frames.rules.sql import predicate, unwritable
from tecvar_frames.rules.words import any_segment_words
from tecvar_frames.sources.detect import as_source
from tecvar_frames.sources.polars_frames import unique_mark
from tecvar_frames.sources.source import is_instance

_MASK_NAME = "in_segment"


@dataclass(frozen=True)
class RuleBasis:
    """Holds what a fit knows of the columns that a rule can name."""

    refs: list[ColumnRef]
    covariates: list[Covariate]
    ranked_levels: dict[str, list[str]]
    profiles: Mapping[str, Profile]
    # This explains why the fit may not know a covariate that the study had.
    unknown: str = ""


class Rule:
    """Selects the rows of a segment in any frame or database. Make one with `fit.rule(segment)`.

    `str(rule)` describes it in words.
    """

    def __init__(self, segment: str, basis: RuleBasis) -> None:
        if not isinstance(segment, str):
            raise _not_text(segment)
        self._segments = parse_segments(segment, basis.covariates, basis.unknown)
        self._names = [covariate.name for covariate in basis.covariates]
        self._reader = _reader_for(self._segments, basis)
        self._profiles = {
            ref.key: basis.profiles[ref.key]
            for ref in self._reader.refs
            if ref.key in basis.profiles
        }

    def mask(self, frame: Any) -> Any:
        """Return which rows of `frame` the rule selects. No value is null, so `~` gives the others.

        The result is a Series for Polars, a Series with the index for pandas and Dask, an
        expression for a LazyFrame, and an Arrow array for any other source. Columns are decoded as
        in the fit.
        """
        refuse_dead_fork()
        source = as_source(frame)
        columns = self._reader.find_columns(source)
        names, positions = list(columns), list(columns.values()) or [0]
        if source.lazy is not None:
            return self._expression(names, [_column(source.names, place) for place in positions])
        if is_instance(frame, "dask.dataframe", "DataFrame"):
            return self._on_dask(frame[[frame.columns[place] for place in positions]], names)
        watch = self._watch()
        with closing(source):
            batches = [self._selects(batch, names, watch) for batch in source.read(positions)]
        selected = np.concatenate([np.zeros(0, bool), *batches])
        _warn_of_drift(watch, set())
        if source.index is not None:
            return _pandas_series(selected, source.index())
        series = pl.Series(_MASK_NAME, selected)
        return series if isinstance(frame, pl.DataFrame) else series.to_arrow()

    def sql(self, dialect: str) -> str:
        """Return a predicate in parentheses that is never NULL, so `NOT` keeps exactly the others.

        `dialect` is duckdb, postgres, mysql, sqlite, spark, databricks, bigquery or snowflake. A
        condition that cannot be written exactly for it is an error.

        Names are quoted as the fit saw them. SQLAlchemy gives Snowflake's names in lower case, and
        Snowflake then does not find them. Put them back in upper case before the fit, or run
        `ALTER SESSION SET QUOTED_IDENTIFIERS_IGNORE_CASE = TRUE` before the query.
        """
        for ref in self._reader.refs:
            if ref.expression is not None:
                cause, fix = "it is computed by an expression", "Compute it in the query"
                raise unwritable(ref.name, dialect, cause, f"{fix} under a new name and fit again")
            namesakes = sum(name.lower() == ref.name.lower() for name in self._names)
            if namesakes > 1 and str(dialect).lower() == "duckdb":
                cause = "another column's name differs from it only in case"
                raise unwritable(ref.name, dialect, cause, "Rename one of them and fit again")
        return predicate(self._segments, dialect)

    def __str__(self) -> str:
        return any_segment_words(self._segments)

    def __repr__(self) -> str:
        return f"<Rule: {self}>"

    def _watch(self) -> DriftWatch:
        return DriftWatch(self._reader.covariates, self._profiles)

    def _selects(self, batch: pl.DataFrame, names: list[str], watch: DriftWatch) -> Bools:
        selected = np.zeros(batch.height, bool)
        if batch.height:
            decoded = self._reader.decode(batch, names)
            decoded = decoded.with_columns(
                _in_own_precision(decoded.get_column(covariate.key), covariate)
                for covariate in self._reader.covariates
            )
            watch.add(decoded)
            for segment in self._segments:
                selected |= members(segment, unlabelled_rows(decoded))
        return selected

    def _selects_in_part(self, batch: pl.DataFrame, names: list[str], warned: set[str]) -> Bools:
        """Select rows in one batch of a lazy frame, and judge that batch's drift alone."""
        watch = self._watch()
        selected = self._selects(batch, names, watch)
        _warn_of_drift(watch, warned)
        return selected

    def _expression(self, names: list[str], columns: list[pl.Expr]) -> pl.Expr:
        selects = partial(self._selects_in_part, names=names, warned=set())
        fields = [column.alias(f"field {place}") for place, column in enumerate(columns)]
        return (
            pl.struct(*fields, unique_mark())
            .map_batches(
                lambda rows: pl.Series(selects(rows.struct.unnest())),
                return_dtype=pl.Boolean,
                is_elementwise=True,
            )
            .alias(_MASK_NAME)
        )

    def _on_dask(self, used: Any, names: list[str]) -> Any:
        from tecvar_frames.sources.dask_frames import to_frame

        warned: set[str] = set()

        def selects(partition: Any) -> Any:
            selected = self._selects_in_part(to_frame(partition, names or ["any"]), names, warned)
            return _pandas_series(selected, partition.index)

        return used.map_partitions(
            selects, meta=_pandas_series(np.zeros(0, bool), used._meta.index)
        )


def _not_text(segment: object) -> TecvarError:
    # pandas gives NaN or NA where Polars gives None.
    if segment is None or isinstance(segment, float) or type(segment).__name__ == "NAType":
        return TecvarError(
            "The segment is null: that row of the table names no group, so there is no rule. "
            "Check its verdict or decision first."
        )
    return TecvarError(
        f"A rule is made from text such as '\"age\" > 75', not from a {type(segment).__name__}. "
        "For the segment in a table of one row, pass table['segment'].item()."
    )


def _reader_for(segments: Sequence[Segment], basis: RuleBasis) -> RowReader:
    labels: dict[str, list[str]] = {}
    for condition in (condition for segment in segments for condition in segment):
        key = condition.column.covariate.key
        common = basis.profiles[key]["labels"] if key in basis.profiles else []
        known = labels.setdefault(key, list(common))
        # A label that the rule names may be too rare for the profile.
        known += [value for value in condition.values if isinstance(value, str)]
    refs = [ref for ref in basis.refs if ref.key in labels]
    covariates = [covariate for covariate in basis.covariates if covariate.key in labels]
    return RowReader(refs, covariates, basis.ranked_levels, labels)


def _in_own_precision(decoded: pl.Series, covariate: Covariate) -> pl.Series:
    """Cast to the study's precision, so that 0.1 falls on the same side of a cut as it did."""
    if covariate.categorical:
        return decoded
    return decoded.cast(pl.Float32) if covariate.dtype == pl.Float32 else as_labels(decoded)


def _column(names: Sequence[str], position: int) -> pl.Expr:
    """Select by name, which survives a reordering, unless Polars would read it as a pattern."""
    name = names[position]
    is_pattern = name == "*" or (name.startswith("^") and name.endswith("$"))
    return pl.nth(position) if is_pattern else pl.col(name)


def _pandas_series(selected: Bools, index: Any) -> Any:
    import pandas as pd

    return pd.Series(selected, index=index, name=_MASK_NAME)


def _warn_of_drift(watch: DriftWatch, warned: set[str]) -> None:
    for covariate, change in watch.changes():
        if covariate.key not in warned:
            warned.add(covariate.key)
            warn(f"The rule may not select the group that the study found. {change}")
