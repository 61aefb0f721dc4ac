"""Defines the `.tecvar` accessor, and registers it on Polars, pandas and Dask frames."""

import importlib
from types import ModuleType
from typing import Any, Unpack

import polars as pl
from wrapt import register_post_import_hook

from tecvar_frames.api import functions, plot
from tecvar_frames.api.risk_fit import RiskFit
from tecvar_frames.api.signatures import documents
from tecvar_frames.columns.ratio import Outcomes
from tecvar_frames.core.options import AllOptions, Column, Margin, PlanOptions, StudyOptions


class TecvarAccessor:
    """Offers `cvar_bounds`, `fit` and `plan` on data, and `plot` on their results."""

    def __init__(self, frame: Any) -> None:
        self._frame = frame

    @documents(AllOptions, like=functions.cvar_bounds)
    def cvar_bounds(
        self, treatment: Column, outcome: Outcomes, **options: Unpack[AllOptions]
    ) -> Any:
        return functions.cvar_bounds(self._frame, treatment, outcome, **options)

    @documents(StudyOptions, like=functions.fit)
    def fit(
        self, treatment: Column, outcome: Outcomes, **options: Unpack[StudyOptions]
    ) -> RiskFit[Any]:
        return functions.fit(self._frame, treatment, outcome, **options)

    @documents(PlanOptions, like=functions.plan)
    def plan(self, outcome: Outcomes, margin: Margin = 0, **options: Unpack[PlanOptions]) -> Any:
        return functions.plan(self._frame, outcome, margin, **options)

    def plot(self, *, ax: Any = None, zoom: bool = True) -> Any:
        """Draw a result with Matplotlib, in a panel per group, outcome and arm.

        It takes the results of `cvar_bounds`, `segments`, `breakdown`, `rollout`, `sensitivity`,
        `profile`, `effect_modifiers`, `outcome_cvar`, `ite_interval` and `interquantile`, filtered
        or not. A breakdown gives a forest plot with its numbers. An axis names its unit where that
        is known. The method returns the axes, as a flat array if there are several.

        Options
        -------
        ax : default None
            Draw on these axes, or on a list with one per panel. None opens a new figure.
        zoom : default True
            Let a far larger lower bound, or a very wide interval in a forest plot, leave the view.
        """
        return plot.plot(self._frame, ax, zoom)


def _register_with_pandas(_: ModuleType) -> None:
    # Importing, unlike using the module given, waits for another thread that is still loading it.
    import pandas

    pandas.api.extensions.register_dataframe_accessor("tecvar")(TecvarAccessor)


def _register_with_dask(_: ModuleType) -> None:
    importlib.import_module("dask.dataframe")
    from dask.dataframe.extensions import register_dataframe_accessor

    register_dataframe_accessor("tecvar")(TecvarAccessor)


def register() -> None:
    pl.api.register_dataframe_namespace("tecvar")(TecvarAccessor)
    pl.api.register_lazyframe_namespace("tecvar")(TecvarAccessor)
    # pandas and Dask are slow to import, and a Polars user should not pay for them.
    register_post_import_hook(_register_with_pandas, "pandas")
    register_post_import_hook(_register_with_dask, "dask.dataframe")
