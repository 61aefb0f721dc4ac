"""Finds a fit's columns in another frame, and decodes them as the study's were."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import polars as pl

from tecvar_frames.columns.arms import as_labels
from tecvar_frames.columns.decoding import decode_covariate
from tecvar_frames.columns.expressions import is_row_wise, output_schema
from tecvar_frames.columns.plan import Covariate
from tecvar_frames.columns.projection import as_enums, evaluate
from tecvar_frames.columns.reading import ROW
from tecvar_frames.columns.resolver import ColumnRef, ColumnResolver
from tecvar_frames.core.errors import TecvarError
from tecvar_frames.new_rows.time_zones import check_offsets, check_zones
from tecvar_frames.parsing.amounts import CONVENTIONS
from tecvar_frames.parsing.spellings import Leeway, loose_label
from tecvar_frames.parsing.text import is_text, tidy
from tecvar_frames.parsing.typed_levels import in_own_zone
from tecvar_frames.sources.source import Source, frame_of


@dataclass(frozen=True)
class RowReader:
    # These say where each column comes from. Columns that are not covariates are left as they are.
    refs: list[ColumnRef]
    covariates: list[Covariate]
    ranked_levels: dict[str, list[str]]
    # By key, these are the labels of a category that a new spelling may stand for.
    labels: Mapping[str, list[str]]

    def find_columns(self, source: Source) -> dict[str, int]:
        """Return the position of each needed column, under the name that it had in the fit."""
        resolver, columns = ColumnResolver(source), {}
        for ref in self.refs:
            for name in [ref.name] if ref.expression is None else ref.reads:
                label = source.labels[source.names.index(name)] if name in source.names else name
                columns[name] = resolver.find("the fit needs it", label)
        schema = {name: source.dtype(position) for name, position in columns.items()}
        for ref in self.refs:
            _check_expression(ref, schema)
        # For a frame in memory the check waits for the rows, which can show that a column is only
        # empty.
        if not source.in_memory:
            for ref in self.refs:
                if ref.expression is None:
                    self._check_type(ref, schema[ref.name])
        check_zones(self.refs, self.covariates, schema)
        return columns

    def _check_type(self, ref: ColumnRef, dtype: pl.DataType) -> None:
        covariate = next((item for item in self.covariates if item.key == ref.key), None)
        if dtype != pl.Null and _family(dtype) not in {_family(ref.dtype), *_stand_ins(covariate)}:
            raise TecvarError(
                f"Column {ref.name!r} held {_family(ref.dtype)} ({ref.dtype.base_type()}) in the "
                f"fit, and now holds {_family(dtype)} ({dtype.base_type()}). Cast it back to the "
                "type that it had."
            )

    def decode(self, batch: pl.DataFrame, names: list[str]) -> pl.DataFrame:
        position = pl.int_range(batch.height, eager=True).alias(ROW)
        refs = self.refs
        if not refs:
            return position.to_frame()
        batch = frame_of(column.alias(name) for column, name in zip(batch, names, strict=False))
        if any(ref.expression is not None for ref in refs):
            batch = as_enums(batch, self.ranked_levels)
        columns = {column.name: column for column in evaluate(batch, refs)}
        for ref in refs:
            if columns[ref.key].null_count() < batch.height:
                self._check_type(ref, columns[ref.key].dtype)
        for covariate in self.covariates:
            column, known = columns[covariate.key], self.labels.get(covariate.key)
            if is_text(column.dtype):
                check_offsets(column, covariate)
                if isinstance(covariate.level_type, pl.Datetime):
                    column = in_own_zone(column, covariate.level_type)
            if covariate.leeway and known and column.null_count() < batch.height:
                columns[covariate.key] = _as_known_labels(column, covariate, known)
            else:
                columns[covariate.key] = _as_in_training(column, covariate)
        return pl.DataFrame([position, *columns.values()])


def _family(dtype: pl.DataType) -> str:
    if dtype.is_numeric() or dtype == pl.Boolean:
        return "numbers"
    if dtype in (pl.Date, pl.Datetime):
        return "dates"
    return "text" if is_text(dtype) else f"{dtype.base_type()} values"


def _stand_ins(covariate: Covariate | None) -> list[str]:
    """Return the families of types that can hold the same values as the column's own type."""
    if covariate is None:
        return []
    if covariate.leeway == "value":
        return ["numbers", "text"]
    if covariate.from_text in ("day first", "month first"):
        return ["dates"]
    return ["numbers"] if covariate.from_text in ("number", *CONVENTIONS) else []


def _check_expression(ref: ColumnRef, schema: Mapping[str, pl.DataType]) -> None:
    if ref.expression is None:
        return
    fix = "Add it to the frame as a column before the fit, and pass that column's name."
    if not isinstance(ref.expression, pl.Expr):
        raise TecvarError(
            f"The expression {ref.name!r} was not restored from the file: it needs "
            f"load(path, trust=True), or the version of Polars that saved it. {fix}"
        )
    if output_schema(ref.expression, schema) is not None and not is_row_wise(
        ref.expression, schema
    ):
        raise TecvarError(
            f"The expression {ref.name!r} depends on other rows, so it would mean something else "
            f"on new data. {fix}"
        )


def _as_in_training(column: pl.Series, covariate: Covariate) -> pl.Series:
    if column.null_count() == len(column):
        return pl.Series(
            column.name, [None] * len(column), pl.String if covariate.categorical else pl.Float64
        )
    decoded = decode_covariate(column, replace(covariate, respelt=is_text(column.dtype)))
    if is_text(column.dtype) and not covariate.categorical:
        unread = column.filter(tidy(column).is_not_null() & decoded.is_null())
        if len(unread):
            raise TecvarError(
                f"Column {covariate.name!r} holds {unread[0]!r}, which is not written as its "
                f"values were in the fit ({covariate.from_text}). Correct it, or make it null."
            )
    return decoded


def _as_known_labels(column: pl.Series, covariate: Covariate, known: list[str]) -> pl.Series:
    """Replace a label by a known one from which it differs only in its case or its type."""
    # Text is compared as text, so a new version 4.10 is not the study's 4.1.
    leeway: Leeway = "case" if is_text(column.dtype) else "value"
    decoded = _as_in_training(as_labels(column), covariate).cast(pl.String)
    strays = decoded.filter(~decoded.is_in(known)).unique()
    if strays.is_empty():
        return decoded
    meant = {loose_label(label, leeway): label for label in known}
    matches = {label: meant.get(loose_label(label, leeway), label) for label in strays}
    return decoded.replace(matches)
