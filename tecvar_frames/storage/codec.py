"""Values as JSON, with their arrays' bytes in a stream beside it, in the order they appear.

A JSON object always has one key, the tag that says what it stands for.
"""

import math
import pickle
import re
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import IO, Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from tecvar_frames.core.arrays import is_constant
from tecvar_frames.core.errors import TecvarError
from tecvar_frames.core.parts import LocalParts
from tecvar_frames.core.spill import SpillStore
from tecvar_frames.learners.external import UserModel
from tecvar_frames.sources.source import frame_of
from tecvar_frames.storage.dtypes import describe_dtype, rebuild_dtype
from tecvar_frames.storage.expressions import rebuild_expression, serialised
from tecvar_frames.storage.frames import from_ipc, to_ipc, version_1_series
from tecvar_frames.storage.records import RECORDS
from tecvar_frames.storage.scalars import SCALARS, describe_scalar
from tecvar_frames.storage.schema import restored, stored

_TAGS = {kind: tag for tag, kind in RECORDS.items()}
_COLLECTIONS: dict[str, Any] = {"tuple": tuple, "set": set, "frozenset": frozenset}


@dataclass(frozen=True)
class Pickled:
    """Marks a user's own object, which only a trusted file may bring back."""

    value: Any


@dataclass
class Writer:
    arrays: IO[bytes]
    pickles: bool = False

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind not in "mM":
            value = value.item()
        if (
            value is None
            or isinstance(value, bool | int | str)
            or (isinstance(value, float) and math.isfinite(value))
        ):
            return value
        if isinstance(value, list):
            return [self(item) for item in value]
        tag, body = self._tagged(value)
        return {tag: body}

    def _tagged(self, value: Any) -> tuple[str, Any]:
        if isinstance(value, np.ndarray):
            return self._array(value)
        if isinstance(value, UserModel):
            value = replace(value, estimator=Pickled(value.estimator))
        if type(value) in _TAGS:
            tag = _TAGS[type(value)]
            own = stored(tag, {field.name: getattr(value, field.name) for field in fields(value)})
            return tag, {name: self(item) for name, item in own.items()}
        if isinstance(value, LocalParts):
            return "parts", [self(load()) for load in value.loaders]
        if isinstance(value, Mapping):
            return "map", [[self(key), self(item)] for key, item in value.items()]
        if isinstance(value, tuple):
            return "tuple", self(list(value))
        if isinstance(value, set | frozenset):
            return type(value).__name__, self(sorted(value, key=repr))
        if isinstance(value, Pickled):
            return "pickle", self._blob(self._pickled(value.value))
        return self._polars(value) or describe_scalar(value)

    def _array(self, array: NDArray[Any]) -> tuple[str, Any]:
        kind = array.dtype.newbyteorder("<")
        if is_constant(array):
            return "repeated", [kind.str, len(array), self(array[0])]
        self.arrays.write(np.ascontiguousarray(array, kind).reshape(-1).view(np.uint8).data)
        return "array", [kind.str, list(array.shape)]

    def _blob(self, content: bytes | memoryview) -> dict[str, Any]:
        """Bytes for another library to parse. Their own checksum lets damage be found first."""
        self.arrays.write(content)
        return {"blob": [len(content), zlib.crc32(content)]}

    def _polars(self, value: Any) -> tuple[str, Any] | None:
        if isinstance(value, pl.DataFrame):
            return "arrow_frame", [self._blob(to_ipc(value)), self(value.dtypes)]
        if isinstance(value, pl.Series):
            return "arrow_series", self(frame_of([value]))
        if isinstance(value, pl.Expr):
            tree = serialised(value)
            blob = None if tree is None else self._blob(tree)
            return "expression", {"text": str(value), "tree": blob, "polars": pl.__version__}
        return ("dtype", describe_dtype(value)) if hasattr(value, "base_type") else None

    def _pickled(self, value: Any) -> bytes:
        self.pickles = True
        try:
            return pickle.dumps(value, 5)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise TecvarError(
                f"Your learner cannot be pickled ({error}), so the fit cannot be saved. Define its "
                "classes and functions at the top level of a module."
            ) from error


@dataclass
class Reader:
    arrays: IO[bytes]
    # How many bytes the file holds for arrays. Nothing in it can have more rows than that.
    size: int
    trust: bool
    store: SpillStore

    def __call__(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self(item) for item in value]
        if not isinstance(value, dict):
            return value
        [(tag, body)] = value.items()
        if tag in RECORDS:
            own = restored(tag, {name: self(item) for name, item in body.items()})
            record = RECORDS[tag](**own)
            if isinstance(record, UserModel):
                return replace(record, config=known_settings(record.config))
            return record
        if tag in SCALARS:
            return SCALARS[tag](body)
        if tag in _COLLECTIONS:
            return _COLLECTIONS[tag](self(body))
        readers: dict[str, Callable[[], Any]] = {
            "array": lambda: self._array(*body),
            "blob": lambda: self._blob(*body),
            "repeated": lambda: self._repeated(*body),
            "map": lambda: dict(self(body)),
            "parts": lambda: [self.store.put(self(part)) for part in body],
            "arrow_frame": lambda: from_ipc(self(body[0]), self(body[1]), self.size),
            "arrow_series": lambda: self(body).to_series(),
            "expression": lambda: rebuild_expression(
                body["text"], self(body["tree"]), body.get("polars"), trust=self.trust
            ),
            "dtype": lambda: rebuild_dtype(body),
            "pickle": lambda: self._unpickled(body),
            # Only version 1 has these.
            "frame": lambda: frame_of(self(body)),
            "series": lambda: version_1_series(**self(body)),
        }
        return readers[tag]()

    def _array(self, kind: str, shape: list[int]) -> NDArray[Any]:
        dtype = _plain_dtype(kind)
        return np.frombuffer(self._read(math.prod(shape) * dtype.itemsize), dtype).reshape(shape)

    def _blob(self, count: int, checksum: int) -> bytes:
        if zlib.crc32(content := self._read(count)) != checksum:
            raise ValueError("a checksum does not match")
        return content

    def _read(self, count: int) -> bytes:
        if not 0 <= count <= self.size:
            raise ValueError("an array is larger than the file's stated size")
        return self.arrays.read(count)

    def _repeated(self, kind: str, count: int, value: Any) -> NDArray[Any]:
        if count > self.size:
            raise ValueError("an array is larger than the file's stated size")
        return np.broadcast_to(_plain_dtype(kind).type(self(value)), count)

    def _unpickled(self, body: Any) -> Any:
        if not self.trust:
            raise untrusted_error()
        try:
            return pickle.loads(bytes(self(body)))
        except (ImportError, AttributeError) as error:
            raise TecvarError(
                f"The learner in the file cannot be rebuilt here ({error}). Install or import what "
                "it was made of, in the versions that saved it."
            ) from error


def _plain_dtype(kind: str) -> np.dtype[Any]:
    if not re.fullmatch(r"[<|][biuf][1248]", kind):
        raise ValueError(f"{kind!r} is not a numeric type")
    return np.dtype(kind)


def known_settings(config: Mapping[str, Any]) -> dict[str, Any]:
    """scikit-learn refuses a setting that only another of its versions has."""
    if not config:
        return {}
    import sklearn

    return {name: value for name, value in config.items() if name in sklearn.get_config()}


def untrusted_error() -> TecvarError:
    return TecvarError(
        "This fit holds a custom learner as a pickle, and loading a pickle can run any code. If "
        "you trust where the file came from, pass trust=True."
    )
