"""Holds the content of a `RiskFit`, and returns its answers in the caller's kind of frame."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, Generic, TypeVar, cast

import polars as pl

from tecvar_frames.columns.results import Schema
from tecvar_frames.core.errors import TecvarError
from tecvar_frames.core.forking import refuse_dead_fork
from tecvar_frames.core.threads import single_threaded_blas
from tecvar_frames.inference.scale import Scale
from tecvar_frames.new_rows.prediction import CatePredictor, make_predictor, rule_basis
from tecvar_frames.new_rows.rule import RuleBasis
from tecvar_frames.questions.answers import Caveat, Table, tabulate
from tecvar_frames.questions.query import Query, make_query
from tecvar_frames.storage.fits import Fit
from tecvar_frames.study.messages import warn_all
from tecvar_frames.study.study import Comparison, Study

Frame = TypeVar("Frame", covariant=True)


class FitContent(Generic[Frame]):
    def __init__(self, content: Fit | CatePredictor) -> None:
        self._content = content

    @property
    def _fit(self) -> Fit:
        if isinstance(self._content, CatePredictor):
            raise TecvarError(
                "This fit was saved with rows=False, so it can only predict and make rules. "
                "For the other answers, save it with its rows."
            )
        return self._content

    @property
    def _study(self) -> Study:
        return self._fit[0]

    @property
    def _comparisons(self) -> list[Comparison]:
        return self._fit[1]

    @property
    def _of_individuals(self) -> list[Comparison]:
        keys = {ref.key for ref in self._study.roles.without_ratios().outcomes}
        return [own for own in self._comparisons if own.outcome.key in keys]

    @cached_property
    def _predictor(self) -> CatePredictor:
        if isinstance(self._content, CatePredictor):
            return self._content
        return make_predictor(*self._content)

    @cached_property
    def _rule_basis(self) -> RuleBasis:
        if isinstance(self._content, CatePredictor):
            return self._content.rule_basis
        return rule_basis(*self._content)

    @contextmanager
    def _working(self) -> Iterator[None]:
        refuse_dead_fork()
        with self._study.progress.call(), single_threaded_blas():
            try:
                yield
            finally:
                for comparison in self._comparisons:
                    for split in comparison.fitted.splits if comparison.fitted else ():
                        split.shared.release()

    def _query(self, **options: Any) -> Query:
        given = self._study.options["residual_variance"] is not None
        return make_query(options, given_variance=given)

    def _answer(
        self,
        columns: Schema,
        table: Table,
        caveats: Sequence[Caveat] = (),
        *,
        scale: Scale | None = None,
        breakdown_level: float | None = None,
        comparisons: list[Comparison] | None = None,
    ) -> Frame:
        """Ask these `comparisons`, or by default all whose outcome is not a ratio."""
        with self._working():
            asked = comparisons or self._of_individuals
            answer = tabulate(
                self._study,
                asked,
                columns,
                table,
                caveats,
                scale=scale,
                breakdown_level=breakdown_level,
            )
            return self._deliver(*answer)

    def _deliver(self, table: pl.DataFrame, warnings: list[str]) -> Frame:
        warn_all(warnings)
        return cast(Frame, self._study.export(table))
