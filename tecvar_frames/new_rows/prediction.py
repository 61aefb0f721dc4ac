"""Predicts the CATE of new rows, from models and decoding rules that hold no row of the study."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, cast

import numpy as np
import polars as pl

from tecvar_frames.columns.plan import Covariate
from tecvar_frames.columns.ratio import only_ratios_error
from tecvar_frames.columns.reading import ROW, GroupKey, partition_groups
from tecvar_frames.columns.resolver import ColumnRef
from tecvar_frames.columns.results import key_columns, stack
from tecvar_frames.core.arrays import Floats
from tecvar_frames.core.errors import TecvarError, warn
from tecvar_frames.core.threads import single_threaded_blas
from tecvar_frames.crossfit.models import EffectModel, FoldModels
from tecvar_frames.features.encoding import Category, Encoder, Numeric
from tecvar_frames.features.rows import unlabelled_rows
from tecvar_frames.new_rows.drift import DriftWatch, Profile, make_profiles, usual_values
from tecvar_frames.new_rows.reader import RowReader
from tecvar_frames.new_rows.rule import RuleBasis
from tecvar_frames.questions.answers import by_block, with_index
from tecvar_frames.sources.detect import as_source
from tecvar_frames.sources.polars_frames import unique_mark
from tecvar_frames.sources.source import is_instance
from tecvar_frames.study.study import Comparison, Study

CATE = {"cate": pl.Float64}
_CHUNK_ROWS = 100_000
# A covariate matters if it alone moves the predictions by this share of their whole spread. That
# is tried on a few rows, at a few of its values.
_LEAST_INFLUENCE, _TRIED_ROWS, _TRIED_VALUES = 0.2, 200, 25


@dataclass(frozen=True)
class CatePredictor:
    # These say where each effect covariate comes from, and how it is decoded.
    inputs: list[ColumnRef]
    covariates: list[Covariate]
    by: list[ColumnRef]
    ranked_levels: dict[str, list[str]]
    # These are the names and types of the outcome and arm columns. Each block has its values of
    # them, and a model for each group that was fitted.
    key_columns: list[tuple[str, Any]]
    blocks: list[tuple[tuple[Any, ...], dict[GroupKey, EffectModel]]]
    # These describe the study's values, by key. Version 1 files have none.
    profiles: dict[str, Profile] = field(default_factory=dict)
    # Only a rule can need these covariates. They are None in version 1 files.
    other_inputs: list[ColumnRef] | None = None
    other_covariates: list[Covariate] | None = None
    # These outcomes are ratios, which have no blocks.
    ratios: list[str] = field(default_factory=list)

    @property
    def schema(self) -> pl.Schema:
        return pl.Schema(dict(self.key_columns) | CATE)

    @property
    def _reader(self) -> RowReader:
        labels = {key: profile["labels"] for key, profile in self.profiles.items()}
        return RowReader([*self.inputs, *self.by], self.covariates, self.ranked_levels, labels)

    @property
    def rule_basis(self) -> RuleBasis:
        unknown = (
            "An earlier release saved this file without rows, and kept only the effect covariates. "
            "If the study had that column, load the file that has the rows, or fit again."
        )
        return RuleBasis(
            [*self.inputs, *(self.other_inputs or [])],
            [*self.covariates, *(self.other_covariates or [])],
            self.ranked_levels,
            self.profiles,
            unknown if self.other_covariates is None else "",
        )

    def __call__(self, data: Any) -> Any:
        if not self.blocks:
            raise only_ratios_error(self.ratios)
        source = as_source(data)
        columns, blocks = self._reader.find_columns(source), range(len(self.blocks))
        positions = list(columns.values()) or [0]
        if source.lazy is not None:
            return self._lazily(source.lazy, columns)
        if is_instance(data, "dask.dataframe", "DataFrame"):
            return self._on_dask(data, columns)
        tables: list[list[pl.DataFrame]] = [[pl.DataFrame(schema=self.schema)] for _ in blocks]
        reader, watch, frame = self._reader, DriftWatch(self.covariates, self.profiles), None
        with closing(source):
            for batch in source.read(positions):
                for chunk in batch.iter_slices(_CHUNK_ROWS):
                    frame = reader.decode(chunk, list(columns))
                    watch.add(frame)
                    for block in blocks:
                        tables[block].append(self._table(frame, block))
        if frame is not None:
            self._warn_of_drift(watch, frame, set())
        result = source.export(
            pl.concat([table for block in tables for table in block], rechunk=True)
        )
        return result if source.index is None else with_index(result, source.index(), len(tables))

    def _lazily(self, lazy: pl.LazyFrame, columns: dict[str, int]) -> pl.LazyFrame:
        names, used = list(columns), lazy.select(pl.nth(list(columns.values()) or [0]))
        blocks = [
            used.with_columns(unique_mark()).map_batches(
                partial(self._predict, names=names, block=block, warned=set()),
                schema=self.schema,
                streamable=True,
                predicate_pushdown=False,
                projection_pushdown=False,
            )
            for block in range(len(self.blocks))
        ]
        return pl.concat(blocks)

    def _on_dask(self, data: Any, columns: dict[str, int]) -> Any:
        import dask.dataframe as dd

        from tecvar_frames.sources.dask_frames import to_frame

        names, warned = list(columns), set[str]()
        used = data[[data.columns[place] for place in columns.values() or [0]]]

        def predict(partition: Any, block: int) -> Any:
            table = self._predict(to_frame(partition, names or ["any"]), names, block, warned)
            return with_index(table.to_pandas(), partition.index, 1)

        meta = with_index(pl.DataFrame(schema=self.schema).to_pandas(), used._meta.index, 1)
        blocks = [
            used.map_partitions(predict, block, meta=meta) for block in range(len(self.blocks))
        ]
        library: Any = dd
        # Known divisions would interleave the blocks.
        return (
            blocks[0]
            if len(blocks) == 1
            else library.concat([block.clear_divisions() for block in blocks])
        )

    def _predict(
        self, batch: pl.DataFrame, names: list[str], block: int, warned: set[str]
    ) -> pl.DataFrame:
        """Predict for one batch of a lazy frame, whose drift is judged apart from the others'."""
        if not batch.height:
            return pl.DataFrame(schema=self.schema)
        frame = self._reader.decode(batch, names)
        if block == 0:
            watch = DriftWatch(self.covariates, self.profiles)
            watch.add(frame)
            self._warn_of_drift(watch, frame, warned)
        return self._table(frame, block)

    def _table(self, frame: pl.DataFrame, block: int) -> pl.DataFrame:
        cate = pl.DataFrame({"cate": self._cate(frame, block)}, nan_to_null=True)
        return stack(self.schema, [self.blocks[block][0]], [cate])

    def _cate(self, frame: pl.DataFrame, block: int) -> Floats:
        models, cate = self.blocks[block][1], np.full(frame.height, np.nan)
        for group, rows in partition_groups(frame, [ref.key for ref in self.by]).items():
            if group in models:
                with single_threaded_blas():
                    cate[rows[ROW].to_numpy()] = models[group](unlabelled_rows(rows))
        return cate

    def _warn_of_drift(self, watch: DriftWatch, frame: pl.DataFrame, warned: set[str]) -> None:
        for covariate, change in watch.changes():
            if covariate.key not in warned and self._matters(covariate, frame):
                warned.add(covariate.key)
                warn(f"The predictions, and any threshold on them, may not hold here. {change}")

    def _matters(self, covariate: Covariate, frame: pl.DataFrame) -> bool:
        """Return whether some rows' predictions move across the covariate's usual values."""
        rows = frame.gather_every(-(-frame.height // _TRIED_ROWS))
        usual = usual_values(covariate, self.profiles[covariate.key], _TRIED_VALUES)
        dtype = pl.String if covariate.categorical else pl.Float64
        variants = [rows.with_columns(pl.col(covariate.key).cast(dtype))]
        variants += [
            rows.with_columns(pl.lit(value, dtype).alias(covariate.key)) for value in usual
        ]
        tried = pl.concat(variants).with_columns(pl.int_range(pl.len()).alias(ROW))
        for block in range(len(self.blocks)):
            cate = self._cate(tried, block).reshape(len(variants), rows.height)
            cate = cate[:, ~np.isnan(cate[0])]
            if (
                cate.size
                and np.ptp(cate)
                and cate.var(axis=0).mean() > _LEAST_INFLUENCE**2 * cate.var()
            ):
                return True
        return False


def rule_basis(study: Study, comparisons: Sequence[Comparison]) -> RuleBasis:
    profiles = make_profiles(study.plan.covariates, comparisons)
    return RuleBasis(study.roles.covariates, study.plan.covariates, study.ranked_levels, profiles)


def make_predictor(study: Study, comparisons: Sequence[Comparison]) -> CatePredictor:
    if study.options["cate"] is not None:
        raise TecvarError(
            "This fit has no CATE model, as cate= was supplied. Predict with your own model, "
            "or fit without cate=."
        )
    covariates = [covariate for covariate in study.plan.covariates if covariate.in_effect]
    others = [covariate for covariate in study.plan.covariates if not covariate.in_effect]
    refs = {ref.key: ref for ref in study.roles.covariates}
    blocks = [
        (keys, {item.group: item.fitted.effect_model for item in block if item.fitted})
        for keys, block in by_block(comparisons).items()
        if block[0].outcome.key not in study.roles.ratios
    ]
    predictor = CatePredictor(
        [refs[covariate.key] for covariate in covariates],
        covariates,
        study.roles.by,
        study.ranked_levels,
        key_columns(study.roles, study.options["treated"])[1],
        blocks,
        make_profiles(study.plan.covariates, comparisons),
        [refs[covariate.key] for covariate in others],
        others,
        [ref.name for ref in study.roles.outcomes if ref.key in study.roles.ratios],
    )
    spelt = any(covariate.spellings for covariate in study.plan.covariates)
    return cast(CatePredictor, _without_spellings(predictor)) if spelt else predictor


def _without_spellings(value: Any) -> Any:
    """Remove the spellings from every copy of the covariates, as one may identify a person."""
    if isinstance(value, Covariate):
        return replace(value, spellings=None)
    if isinstance(value, CatePredictor | EffectModel | FoldModels | Encoder | Numeric | Category):
        parts = {item.name: _without_spellings(getattr(value, item.name)) for item in fields(value)}
        return replace(value, **parts)
    if isinstance(value, dict):
        return {key: _without_spellings(item) for key, item in value.items()}
    return type(value)(map(_without_spellings, value)) if type(value) in (list, tuple) else value
