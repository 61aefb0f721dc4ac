"""Normal quantiles for sequential testing, at which a limit holds over all interim analyses.

`tail` is the chance of a miss at any analysis, and `progress` is the rows so far over the planned
rows.
"""

import numpy as np

from tecvar_frames.core.arrays import Floats

# The mixture's prior is worth a thirtieth of the planned rows, which keeps it nearly flat.
_MIXTURE_PRECISION = 30
# No study misses by this much, and far beyond it a tail is too small for a float.
_HIGHEST = 20.0


def harm_quantile(tail: Floats | float, progress: float) -> Floats:
    """Return the boundary of a one-sided normal mixture, which stops a harmful launch early."""
    information = _MIXTURE_PRECISION * progress
    odds = np.sqrt(information + 1) / (2 * tail) + 1
    return np.asarray(np.sqrt((1 + 1 / information) * 2 * np.log(odds)).clip(max=_HIGHEST))


def safety_quantile(tail: float, progress: float) -> float:
    """Return a boundary that is linear in the sum of scores, and lowest at the planned size."""
    z = np.sqrt(-np.log(tail) / 2) * (np.sqrt(progress) + 1 / np.sqrt(progress))
    return float(min(z, _HIGHEST))
