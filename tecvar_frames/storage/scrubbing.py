"""Takes out of a predictor what could name a person, before it is saved without its rows."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from tecvar_frames.columns.resolver import ColumnRef
from tecvar_frames.core.arrays import Bools, Floats
from tecvar_frames.core.errors import listing
from tecvar_frames.crossfit.models import FoldModels
from tecvar_frames.features.encoding import Category, Encoder, Numeric
from tecvar_frames.learners.boosting import Trees
from tecvar_frames.learners.external import UserModel
from tecvar_frames.learners.ridge import Linear
from tecvar_frames.new_rows.prediction import CatePredictor, make_predictor
from tecvar_frames.storage.fits import Fit
from tecvar_frames.storage.nested import find, replacing

# A label that fewer rows share may be one person's.
ROWS_PER_LABEL = 20
_KEEP_THEM = "Only if everyone who gets the file may see every row, keep them with rows=True."


def scrubbed(content: Fit | CatePredictor) -> tuple[CatePredictor, list[str]]:
    """The predictor, and warnings of where it now predicts otherwise or may still tell of rows."""
    predictor, small_groups = _of_large_groups(content)
    scrub = _Scrub(_rows_per_label(predictor))
    read = {name for ref in find(predictor, ColumnRef) for name in ref.reads}
    ranked = {name: levels for name, levels in predictor.ranked_levels.items() if name in read}
    predictor = replacing(replace(predictor, ranked_levels=ranked), FoldModels, scrub)
    # A type is kept only to be compared with that of new rows, for which its name will do.
    predictor = replacing(predictor, pl.Enum, lambda _: pl.Enum([]))
    return predictor, list(_warnings(predictor, sorted(scrub.changed), small_groups))


def _of_large_groups(content: Fit | CatePredictor) -> tuple[CatePredictor, int]:
    """Return the predictor without small groups' models, and the number left out.

    A group's key could identify a person, like any other label.
    """
    if isinstance(content, CatePredictor):
        return content, 0
    study, comparisons = content
    small = [
        bool(item.group and item.fitted) and item.rows < ROWS_PER_LABEL for item in comparisons
    ]
    kept = [
        replace(item, fitted=None) if is_small else item
        for item, is_small in zip(comparisons, small, strict=True)
    ]
    return make_predictor(study, kept), sum(small)


def _warnings(predictor: CatePredictor, changed: list[str], small_groups: int) -> Iterator[str]:
    if changed:
        yield (
            f"Labels of {listing(changed)} that fewer than {ROWS_PER_LABEL} rows share are left "
            "out of the file, so the loaded fit predicts for them as for a label that it has never "
            f"seen. {_KEEP_THEM}"
        )
    if small_groups:
        yield (
            f"The models of groups of fewer than {ROWS_PER_LABEL} rows are left out of the file, "
            f"so the loaded fit predicts null for them. {_KEEP_THEM}"
        )
    if predictor.ranked_levels:
        yield (
            f"The file keeps every declared level of {listing(predictor.ranked_levels)}, as an "
            "expression may compare them by their order. If they are personal, add the expression "
            "to the frame as a column before the fit."
        )
    if any(find(predictor, UserModel)):
        yield (
            "The file holds your own learner, which may hold rows despite rows=False: nearest "
            "neighbours and kernel methods keep their training data, and a learner that takes "
            "categories keeps every label. Check before you share it, or use a built-in learner."
        )


def _rows_per_label(predictor: CatePredictor) -> Counter[tuple[str, str | None]]:
    """Count rows by covariate and label. Groups add up; repeats, outcomes and arms do not."""
    most: Counter[tuple[str, str | None]] = Counter()
    for _, groups in predictor.blocks:
        total: Counter[tuple[str, str | None]] = Counter()
        for model in groups.values():
            encoder = model.splits[0].encoder
            for category in encoder.categories + encoder.large:
                for level, count in zip(category.levels, category.counts, strict=True):
                    total[category.covariate.key, level] += count
        most |= total
    return most


class _Scrub:
    def __init__(self, rows_per_label: Counter[tuple[str, str | None]]) -> None:
        self._rows_per_label = rows_per_label
        # The covariates for some of whose labels the predictions are no longer the same.
        self.changed: set[str] = set()

    def __call__(self, models: FoldModels) -> FoldModels:
        encoder = models.encoder
        numerics = [_without_unused(item, at, models) for at, item in enumerate(encoder.numerics)]
        categories = encoder.categories + encoder.large
        if any(find(models.by_name, UserModel)):
            categories = [self._masked(category, models) for category in categories]
        else:
            kept = [self._kept(category, at, models) for at, category in enumerate(categories)]
            categories = list(map(self._only, categories, kept))
            models = _with_levels(models, [np.append(own, True) for own in kept])
        small = len(encoder.categories)
        encoder = replace(
            encoder, numerics=numerics, categories=categories[:small], large=categories[small:]
        )
        return replace(models, encoder=encoder)

    def _rows(self, category: Category) -> list[int]:
        return [self._rows_per_label[category.covariate.key, level] for level in category.levels]

    def _may_stay(self, category: Category) -> Bools:
        is_missing = np.array([level is None for level in category.levels], bool)
        return np.asarray(is_missing | (np.array(self._rows(category)) >= ROWS_PER_LABEL))

    def _kept(self, category: Category, place: int, models: FoldModels) -> Bools:
        """A label is in use if some model tells it from one that it has never seen."""
        used = np.zeros(len(category.levels), bool)
        for table in _level_tables(models, place):
            used |= table[:-1] != table[-1]
        kept = used & self._may_stay(category)
        if (used & ~kept).any():
            self.changed.add(category.covariate.name)
        return kept

    def _only(self, category: Category, kept: Bools) -> Category:
        """Keep these levels, with all groups' counts, so that saving again removes no more."""
        places, rows = np.flatnonzero(kept), self._rows(category)
        levels = [category.levels[place] for place in places]
        return replace(category, levels=levels, counts=[rows[place] for place in places])

    def _masked(self, category: Category, models: FoldModels) -> Category:
        """A user's learner needs every column that it was fitted on, so a label keeps its place."""
        levels = [
            level if stays else f"\0removed {place}"
            for place, (level, stays) in enumerate(
                zip(category.levels, self._may_stay(category), strict=True)
            )
        ]
        as_columns = any(not model.inputs.input_format.frame for model in find(models, UserModel))
        if as_columns and levels != category.levels:
            self.changed.add(category.covariate.name)
        return replace(category, levels=levels)


def _number_columns(encoder: Encoder) -> int:
    return len(encoder.numerics) + sum(numeric.has_gaps for numeric in encoder.numerics)


def _linear_tables(model: Linear, encoder: Encoder) -> list[Floats]:
    """The intercept and the numbers' slopes, and then each category's effects."""
    sizes = [1 + _number_columns(encoder), *(category.size for category in encoder.categories)]
    return [*np.split(model.coefficients, np.cumsum(sizes)[:-1]), *model.large]


def _splits_on(model: Trees, column: int) -> NDArray[np.int64]:
    """The last bin on the left of each."""
    from tecvar_frames.learners.tree_kernels import COLUMN, LAST_LEFT_BIN, LEFT_LEAVES

    splits = model.splits.reshape(-1, model.splits.shape[-1])
    on_column = (splits[:, COLUMN] == column) & (splits[:, LEFT_LEAVES] != 0)
    return np.asarray(splits[on_column, LAST_LEFT_BIN])


def _level_tables(models: FoldModels, place: int) -> Iterator[NDArray[Any]]:
    """What each model makes of each level of one category. The last entry is for the unseen."""
    for linear in find(models.by_name, Linear):
        yield from _linear_tables(linear, models.encoder)[1 + place : 2 + place]
    for trees in find(models.by_name, Trees):
        cuts = np.unique(_splits_on(trees, _number_columns(models.encoder) + place))
        yield np.searchsorted(cuts, trees.level_bins[place])


def _with_levels(models: FoldModels, kept: list[Bools]) -> FoldModels:
    """A level's own effect tells of its rows' outcomes, so it goes with its label."""
    encoder = models.encoder

    def linear(model: Linear) -> Linear:
        numbers, *tables = _linear_tables(model, encoder)
        tables = [table[own] for table, own in zip(tables, kept, strict=False)]
        small = len(encoder.categories)
        coefficients = np.concatenate([numbers, *tables[:small]])
        return replace(model, coefficients=coefficients, large=tables[small:])

    def trees(model: Trees) -> Trees:
        tables = zip(model.level_bins, kept, strict=True)
        return replace(model, level_bins=[table[own] for table, own in tables])

    by_name = replacing(replacing(models.by_name, Linear, linear), Trees, trees)
    return replace(models, by_name=by_name)


def _without_unused(numeric: Numeric, column: int, models: FoldModels) -> Numeric:
    """All the cuts of a small sample would spell out its values, so only the trees' own stay."""
    bins = [_splits_on(trees, column) for trees in find(models.by_name, Trees)]
    used = np.unique(np.concatenate([np.zeros(0, np.int64), *bins]))
    used = used[used < len(numeric.cuts)]
    # Trees know a cut by its place, so an unused one repeats the next that is used.
    cuts = numeric.cuts[used].repeat(np.diff(used, prepend=-1))
    numeric = replace(numeric, cuts=cuts, signature=0.0)
    # A column of one value and nulls always becomes 0, except for a user's learner.
    if numeric.low == numeric.high and not any(find(models.by_name, UserModel)):
        return replace(numeric, center=0.0, low=0.0, high=0.0)
    return numeric
