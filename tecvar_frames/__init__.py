"""Whom does a change hurt, and how badly? Importing this adds `.tecvar` to data frames.

The names below are the public interface. Every folder inside the package is private.
"""

import sys as _sys

from tecvar_frames.api import accessor as _accessor
from tecvar_frames.api.functions import cvar_bounds, fit, load, plan
from tecvar_frames.api.risk_fit import RiskFit
from tecvar_frames.api.simulate import Simulation, simulate
from tecvar_frames.columns.ratio import Ratio
from tecvar_frames.core.errors import TecvarError, TecvarWarning
from tecvar_frames.core.version import __version__
from tecvar_frames.new_rows import reader as _reader
from tecvar_frames.new_rows.rule import Rule

__all__ = [
    "Ratio",
    "RiskFit",
    "Rule",
    "Simulation",
    "TecvarError",
    "TecvarWarning",
    "__version__",
    "cvar_bounds",
    "fit",
    "load",
    "plan",
    "simulate",
]

# Tracebacks, warnings and pickles should show the public path.
TecvarError.__module__ = TecvarWarning.__module__ = __name__
Ratio.__module__ = RiskFit.__module__ = Rule.__module__ = __name__
# A Rule that release 0.2.0 pickled names this module by the path that it had then.
_sys.modules[f"{__name__}.study.new_rows"] = _reader

_accessor.register()
