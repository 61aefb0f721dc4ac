"""How clearly a segment fares worse than the other rows of a group that holds it."""

import numpy as np

from tecvar_frames.core.arrays import Floats, Ints
from tecvar_frames.inference.effects import Effects
from tecvar_frames.search.scan import EVERYONE, Scan


def contrast(scan: Scan, effects: Effects, inner: Ints, outer: Ints | None = None) -> Floats:
    """In standard errors, and positive where `inner` fares worse. `outer` defaults to everyone."""
    outer = np.array([EVERYONE]) if outer is None else outer
    part, whole = effects[inner], effects[outer]
    level = whole.estimate
    with np.errstate(divide="ignore", invalid="ignore"):
        share, units = scan.means.share[inner] / scan.means.share[outer], part.unit / whole.unit
        own = part.cautious_variance_at(level)
        # The other rows' part of the whole's variance. They are taken to be no quieter than these.
        others = whole.variance_at(level) - share**2 * part.variance_at(level)
        others = np.maximum(others, share * (1 - share) * own)
        z = -part.excess(level) / np.sqrt((1 - share * units) ** 2 * own + units**2 * others)
    return np.nan_to_num(z, posinf=1e9, neginf=-1e9)
