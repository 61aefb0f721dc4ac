"""What an open verdict can still say: from which share on, every group is within the margin.

The claims are nested in the share, so the smallest that holds needs no further allowance.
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
    """A whole percent, or `min_share`. None if not even the average is within the margin."""
    fitted, criteria, min_share = searched.fitted, searched.criteria, searched.criteria.min_share
    if searched.floor is None:
        return None
    shares = np.union1d(_SHARES, [min_share])
    tails = ranking_tails(fitted, shares, criteria.scale)
    in_doubt = low_limits(fitted, tails.effects, criteria) <= -margin
    if in_doubt[-1]:
        return None
    in_doubt |= (shares < min_share) & thin_tails(fitted, shares).where
    if searched.floor > -margin:  # It vouches for these.
        in_doubt &= shares < min_share
    else:  # Its group may have fallen just short of that share.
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
    """The largest shares at which the floor's segments would still count."""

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
