"""An observational study in pandas: who gains the most weight after giving up smoking?

The data are 1,566 smokers from the NHANES I Epidemiologic Follow-up Study, and come with the
package causaldata. Nobody was assigned to quit, so the chance of quitting is estimated, and the
result holds only if the covariates capture what drives both quitting and weight.

    python examples/observational.py
"""

from causaldata import nhefs_complete

import tecvar_frames  # noqa: F401  (registers .tecvar)

smokers = nhefs_complete.load_pandas().data

# Named one by one, as the table also holds columns that were measured after people quit.
baseline = ["sex", "race", "age", "education", "wt71"]
habits = ["smokeintensity", "smokeyrs", "exercise", "active"]
fit = smokers.tecvar.fit("qsmk", "wt82_71", covariates=baseline + habits, higher_is_better=False)

checks = fit.diagnostics()
print(checks.query("check == 'overlap' or flag")[["check", "term", "value", "flag"]], end="\n\n")
print(fit.cvar_bounds(alphas=[0.25, 0.5, 1]).round(2), end="\n\n")
print(fit.profile(0.25).head(5).round(2), end="\n\n")
print(repr(fit.summary()))
