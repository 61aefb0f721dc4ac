"""Polars expressions, in Polars' own format, which may hold pickles and may change.

Only `predict` runs an expression. One that cannot be restored becomes its text, and `predict`
says so.
"""

import io
import json
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import msgpack
import polars as pl

from tecvar_frames.storage.records import Described

# Polars writes a choice, such as a kind of node, function or type, as a map from its capitalised
# name to its content. These hold only plain data and further choices. Any other may hold code.
_PLAIN = frozenset(
    """
    Alias BinaryExpr Cast Column Eval Field Function KeepName Literal RenameAlias Selector
    StructEval Ternary Prefix Suffix

    Atan2 Bin Bitwise Boolean Business Categorical Clip Cut DecimalArith FillNullWithStrategy Hash
    Pow Replace ReplaceStrict Round RoundSF Sql StringExpr SumHorizontal MeanHorizontal TemporalExpr
    Trigonometry TruncArith Truncate Forward Backward Breaks Intervals

    ArrayExpr ListExpr Concat Contains Gather Get Join SetOperation Slice Sort Std Var
    StructExpr FieldByName RenameFields SelectFields

    Dyn Scalar Series Str Int Float OfExpr Array Datetime Decimal Duration Enum List Struct Unknown
    ByDType ByIndex ByName Matches AnyOf Union Difference ExclusiveOr Intersect
    """.split()  # noqa: SIM905
)
# Every choice directly under one of these is plain.
_PLAIN_FAMILIES = frozenset(
    """
    Bin Bitwise Boolean Business Categorical DecimalArith Scalar Sql StringExpr TemporalExpr
    TruncArith
    """.split()  # noqa: SIM905
)
# The one exception, a Python object as a literal.
_OBJECT = "Object"


def serialised(expression: pl.Expr) -> bytes | None:
    """Return the binary form, which is MessagePack. JSON would write infinity or NaN as null."""
    try:
        return expression.meta.serialize(format="binary")
    except (pl.exceptions.PolarsError, ImportError):  # A Python function that cannot be pickled.
        return None


def rebuild_expression(
    text: str, tree: bytes | str | None, polars: str | None = None, *, trust: bool
) -> pl.Expr | Described:
    """`tree` is JSON in version 1 of the format, and `polars` the version that wrote it."""
    if tree is None:
        return Described(text)
    choices = _choices_in(tree)
    # Another version reads a hash without complaint, and gives other numbers.
    if choices and "Hash" in choices and polars not in (None, pl.__version__):
        return Described(text)
    if trust or (choices is not None and choices <= _PLAIN):
        with suppress(pl.exceptions.PolarsError):
            if isinstance(tree, str):
                return pl.Expr.deserialize(io.StringIO(tree), format="json")
            return pl.Expr.deserialize(io.BytesIO(tree), format="binary")
    return Described(text)


def _choices_in(tree: bytes | str) -> set[str] | None:
    """Return the choices in a serialized expression, or None if its form is not recognised."""
    try:
        if isinstance(tree, str):
            return _choices(json.loads(tree, object_pairs_hook=_unique_keys))
        # Polars writes no extension types, so one is either too long here or refused by the hook.
        hooks = {"object_pairs_hook": _unique_keys, "ext_hook": _refuse_extension}
        return _choices(msgpack.unpackb(tree, max_ext_len=0, **hooks))
    except (ValueError, RecursionError):
        return None


def _unique_keys(pairs: Iterable[tuple[Any, Any]]) -> dict[str, Any]:
    """Refuse a key that is repeated or is not text, as Polars might read it differently."""
    mapping: dict[str, Any] = {}
    for key, value in pairs:
        if not isinstance(key, str) or key in mapping:
            raise ValueError(f"{key!r} is not a distinct name")
        mapping[key] = value
    return mapping


def _refuse_extension(code: int, _: bytes) -> None:
    raise ValueError(f"extension type {code} is not a plain value")


def _choices(node: Any, parent: str = "") -> set[str]:
    if isinstance(node, list):
        return set().union(*map(_choices, node))
    if not isinstance(node, dict):
        return set()
    names = {name for name in node if not name[:1].islower()}
    if parent in _PLAIN_FAMILIES:
        names &= {_OBJECT}
    return names.union(*(_choices(content, name) for name, content in node.items()))
