"""The check for a segment of which `missing="drop"` leaves hardly any rows, in both arms."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from tecvar_frames.checks.check_score import CheckScore, approximate_z
from tecvar_frames.checks.conditions import check_axes
from tecvar_frames.checks.findings import Finding, Reading
from tecvar_frames.checks.score_test import Assignment
from tecvar_frames.columns.arms import UNLABELLED
from tecvar_frames.columns.decoding import decode_covariate
from tecvar_frames.columns.plan import Covariate, DecodingPlan
from tecvar_frames.columns.resolver import ColumnRef
from tecvar_frames.comparison.rows import ComparisonRows
from tecvar_frames.core.arrays import Floats, Ints
from tecvar_frames.core.parts import LocalParts, collect
from tecvar_frames.features.encoder_fitting import fit_encoder
from tecvar_frames.features.rows import Rows, concat_rows, select_rows
from tecvar_frames.parsing.text import is_text
from tecvar_frames.rules.condition import Segment, column_names, members
from tecvar_frames.search.candidates import Candidates

_SAMPLED_ROWS, _SAMPLED_VALUES = 50_000, 5_000_000
# A segment is dropped if it keeps at most this part of the share that the other rows keep.
_HARDLY_ANY = 0.2
_SMALLEST_SHARE, _MOST_SEGMENTS = 0.01, 3
# A pair of conditions is named only if it stands out this much more than any single one.
_CLEARER_PAIR = 1.1
_CUT_SHARES = np.arange(1, 50) / 50


def check_dropped_segments(plan: DecodingPlan, source: ComparisonRows) -> Finding | None:
    """Search a sample of all rows, as those that were fitted may lack the segment altogether."""
    total = source.counts.total + source.dropped
    unused = [_as_covariate(ref) for ref in (*plan.roles.watched, *plan.roles.unused_categories)]
    columns = [*plan.covariates, *unused]
    if source.dropped < (1 - _HARDLY_ANY) * _SMALLEST_SHARE * total or not columns:
        return None
    part = min(_SAMPLED_ROWS, _SAMPLED_VALUES / len(columns)) / total
    searched = replace(plan, covariates=columns, identifiers=[])
    sample = partial(_sample, plan=searched, outcome=source.outcome, arm=source.arm, part=part)
    rows = concat_rows(collect(source.batches.map(sample), "Checking"))
    decoded = (decode_covariate(rows.column(own.key), own) for own in unused)
    rows = replace(rows, frame=rows.frame.with_columns(decoded))
    # An unused column may be missing just where the outcome is, which describes nobody.
    axes = check_axes(fit_encoder(rows, columns), rows, _CUT_SHARES, values_only=unused)
    segments: list[Segment] = []
    outside = np.ones(len(rows), bool)
    while len(segments) < _MOST_SEGMENTS:
        if (segment := _clearest(rows.take(np.flatnonzero(outside)), axes, len(rows))) is None:
            break
        segments.append(segment)
        outside &= ~members(segment, rows)
    if not segments:
        return None
    evidence = {
        "segments": segments,
        "share": 1 - outside.mean(),
        "dropped": rows.outcome[~outside].mean(),
        "dropped_elsewhere": rows.outcome[outside].mean(),
        "outcome": source.outcome.name,
    }
    names = list(dict.fromkeys(name for own in segments for name in column_names(own)))
    return Finding("dropped_segment", names, evidence, [Reading("not_covered")])


def _as_covariate(ref: ColumnRef) -> Covariate:
    text = is_text(ref.dtype)
    return Covariate(ref.key, ref.name, ref.dtype, text, False, "category" if text else None)


def _sample(
    batch: pl.DataFrame, plan: DecodingPlan, outcome: ColumnRef, arm: int, part: float
) -> Rows:
    """Return some rows of both arms or of none, with an outcome of 1 where they were dropped."""
    treatment = pl.col(plan.roles.treatment.key)
    is_dropped = pl.col(outcome.key).fill_nan(None).is_null() | (treatment == UNLABELLED)
    batch = batch.with_columns(is_dropped.cast(pl.Float64), treatment.replace(UNLABELLED, 0))
    rows = select_rows(batch, plan, outcome, arm)
    chance = rows.position_hashes(salt=1) / 2.0**64
    return replace(rows.take(np.flatnonzero(chance < part)), given={}).compact()


def _clearest(rows: Rows, axes: list[Candidates], sampled: int) -> Segment | None:
    """Return the segment that most clearly keeps fewer rows, among those that keep hardly any."""
    score = CheckScore(Assignment(LocalParts.of(rows), clustered=False), _values, _shortfall)
    best, clearest = 0.0, None
    for scan in score.scans(axes):
        (size, kept), (all_rows, all_kept) = scan.sums, scan.totals
        is_dropped = kept * (all_rows - size) <= _HARDLY_ANY * (all_kept - kept) * size
        z = np.where(is_dropped & (size >= _SMALLEST_SHARE * sampled), scan.z, 0)
        if z.max() > max(best, scan.limit):
            best, clearest = z.max(), scan.segment(int(z.argmax()))
        if not scan.parent:
            best = _CLEARER_PAIR * scan.z.max()
    return clearest


def _values(rows: Rows) -> list[Floats]:
    return [np.ones(len(rows)), 1 - rows.outcome]


def _shortfall(sums: Floats, totals: Floats) -> Floats:
    """Return the z of how many fewer rows each segment keeps than the other rows do."""
    (size, kept), (all_rows, all_kept) = sums, totals
    share = all_kept / all_rows
    return approximate_z(share * size - kept, share * (1 - share) * size * (1 - size / all_rows))


def check_dropped_groups(comparisons: Sequence[ComparisonRows]) -> list[Finding | None]:
    """Compare each comparison's dropped rows with those of the other `by` groups."""
    totals: dict[object, Ints] = defaultdict(lambda: np.zeros(2, np.int64))
    for own in comparisons:
        totals[own.outcome, own.arm] += (own.counts.total, own.dropped)
    return [_dropped_group(own, totals[own.outcome, own.arm]) for own in comparisons]


def _dropped_group(own: ComparisonRows, totals: Ints) -> Finding | None:
    kept, dropped = (totals - (own.counts.total, own.dropped)).tolist()
    if not (kept and own.dropped):
        return None
    share, elsewhere = own.dropped / (own.dropped + own.counts.total), dropped / (dropped + kept)
    if 1 - share > _HARDLY_ANY * (1 - elsewhere):
        return None
    evidence = {"outcome": own.outcome.name, "dropped": share, "dropped_elsewhere": elsewhere}
    return Finding("dropped_group", [], evidence, [Reading("not_covered")])
