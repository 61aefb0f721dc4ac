"""Single values that JSON has no form for, such as the labels of an index or a group."""

import datetime as dt
from collections.abc import Callable
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np

from tecvar_frames.core.errors import TecvarError
from tecvar_frames.sources.source import is_instance

# A datetime is also a date, so it comes first.
_AS_TEXT: dict[str, Any] = {
    "float": float,
    "datetime": dt.datetime,
    "date": dt.date,
    "time": dt.time,
    "decimal": Decimal,
    "uuid": UUID,
}


def describe_scalar(value: Any) -> tuple[str, Any]:
    """A tag of `SCALARS`, and what that needs to bring the value back."""
    # pandas' times pass for Python's, which hold neither NaT nor nanoseconds.
    for name in ("NaTType", "NAType"):
        if is_instance(value, "pandas.api.typing", name):
            return "pandas", [name]
    for name in ("Timestamp", "Timedelta"):
        if is_instance(value, "pandas", name):
            return "pandas", [name, str(value)]
    if isinstance(value, np.datetime64 | np.timedelta64):
        return "numpy_time", [value.dtype.name, int(value.astype(np.int64))]
    if isinstance(value, dt.timedelta):
        return "timedelta", [value.days, value.seconds, value.microseconds]
    if isinstance(value, bytes):
        return "bytes", value.hex()
    for tag, kind in _AS_TEXT.items():
        if isinstance(value, kind):
            # A subclass may print itself in a way that its base cannot read.
            return tag, kind.isoformat(value) if hasattr(kind, "isoformat") else kind.__str__(value)
    raise TecvarError(
        f"The label {value!r}, a {type(value).__name__}, cannot be saved. Make the index, column "
        "names and labels text or numbers before the fit, or pass rows=False."
    )


def _pandas_scalar(described: list[str]) -> Any:
    import pandas as pd

    name, *text = described
    if not text:
        return {"NaTType": pd.NaT, "NAType": pd.NA}[name]
    return pd.Timestamp(text[0]) if name == "Timestamp" else pd.Timedelta(text[0])


def _numpy_time(described: list[Any]) -> Any:
    name, ticks = described
    if np.dtype(name).kind not in "mM":
        raise ValueError(f"{name!r} is not a date or time type")
    return np.array(ticks, np.int64).view(name)[()]


def _datetime(text: str) -> Any:
    """Version 1 wrote pandas' NaT as if it were a time."""
    return _pandas_scalar(["NaTType"]) if text == "NaT" else dt.datetime.fromisoformat(text)


SCALARS: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "bytes": bytes.fromhex,
    "datetime": _datetime,
    "date": dt.date.fromisoformat,
    "time": dt.time.fromisoformat,
    "timedelta": lambda parts: dt.timedelta(*parts),
    "decimal": Decimal,
    "uuid": UUID,
    "pandas": _pandas_scalar,
    "numpy_time": _numpy_time,
}
