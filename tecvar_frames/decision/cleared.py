"""Finds the smallest share from which on every group is shown to be within the margin.

The claims are nested in the share, so choosing the smallest that holds needs no correction.
"""

import numpy as np

from tecvar_frames.comparison.thin_tails import thin_tails
from tecvar_frames.core.arrays import Bools
from tecvar_frames.decision.floor import low_limits
from tecvar_frames.decision.searches import Searched
from tecvar_frames.harm.segment_search import SegmentSearch
from tecvar_frames.harm.tails import ranking_tails
from tecvar_frames.inference.effects import Effects

_SHARES = np.arange(1, 101) / 100


def cleared_share(searched: Searched, margin: float) -> float | None:
    """Return a whole percent or `min_share`, or None if even the average is in doubt."""
    fitted, criteria, min_share = searched.fitted, searched.criteria, searched.criteria.min_share
    if searched.floor is None:
        return None
    shares = np.union1d(_SHARES, [min_share])
    tails = ranking_tails(fitted, shares, criteria.scale)
    in_doubt = low_limits(fitted, tails.effects, criteria) <= -margin
    if in_doubt[-1]:
        return None
    in_doubt |= (shares < min_share) & thin_tails(fitted, shares).where
    # The floor already covers the groups from `min_share` up.
    if searched.floor > -margin:
        in_doubt &= shares < min_share
    # The group that sets the floor may have fallen just short of that share.
    else:
        in_doubt |= shares <= min_share
    harmed = filter(searched.is_harmed, [*searched.ranked, *searched.shapes])
    doubted = [*shares[in_doubt], *(group.share for group in harmed)]
    if segments := searched.segments:
        doubted += _large_in_doubt(searched, segments, margin)
        scan = segments.scan
        small = np.flatnonzero(scan.is_proper & ~scan.holds_at_least(min_share))
        low = low_limits(fitted, segments.effects[small], criteria)
        doubted.append(scan.means.share[small][low <= -margin].max(initial=0))
        doubted.append(scan.means.share[segments.is_harmed].max(initial=0))
    cleared = shares[shares > max(doubted, default=0)]
    return float(cleared[0]) if len(cleared) else None


def _large_in_doubt(searched: Searched, segments: SegmentSearch, margin: float) -> list[float]:
    """Return the largest shares at which one of the floor's segments would still be in doubt."""

    def in_doubt(effects: Effects) -> Bools:
        return low_limits(searched.fitted, effects, searched.criteria) <= -margin

    pairs, alone = [], []
    if coarse := searched.coarse:
        places = coarse.places[in_doubt(coarse.effects)]
        shares, is_pair = coarse.scan.means.share[places], coarse.scan.is_pair[places]
        pairs.append(shares[is_pair].max(initial=0))
        alone.append(shares[~is_pair].max(initial=0))
    if searched.worse_off and in_doubt(searched.large[-1])[0]:
        alone.append(searched.worse_off.share)
    return [*pairs, *(min(share + segments.share_slack(share), 0.995) for share in alone)]
