"""The check for take-up passed as the treatment, while the assignment is in the frame."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from tecvar_frames.checks.allocation import EVEN
from tecvar_frames.checks.checked_rows import CheckedRows
from tecvar_frames.checks.findings import Finding, Fix, Reading, passing
from tecvar_frames.columns.telling_names import names_an_assignment, names_take_up
from tecvar_frames.core.arrays import Bools
from tecvar_frames.core.options import estimates_propensity

# An assignment raises the treated share by at least the first amount. From the second on, it can be
# told from a sample ratio mismatch without the help of its name.
_SOME_TAKE_UP, _MUCH_TAKE_UP = 0.05, 0.4
_HARDLY_ANY = 0.01
_EVEN_Z, _UNBALANCED_Z = 3.0, 4.5
_MOST_ARMS = 4


def check_take_up(checked: CheckedRows, names: Sequence[str]) -> Finding | None:
    """Look for the assignment among `names`, which go with the treatment far beyond chance."""
    for name in names:
        column = checked.column(name)
        if column.null_count() or not 2 <= column.n_unique() <= _MOST_ARMS:
            continue
        arms = (
            pl.DataFrame({"label": column, "treated": checked.rows.treated})
            .group_by("label")
            .agg(share=pl.col("treated").mean())
            .sort("share", "label")
        )
        shares, offered = arms["share"].to_numpy(), (column == arms["label"][-1]).to_numpy()
        restates_the_arm = np.isin(shares, (0, 1)).all()
        if not restates_the_arm and _was_assigned(checked, name, shares.tolist(), offered):
            return _finding(checked, name, arms)
    return None


def _was_assigned(checked: CheckedRows, name: str, shares: list[float], offered: Bools) -> bool:
    treatment, treated = checked.roles.treatment.name, checked.rows.treated
    gap, one_sided = shares[-1] - shares[0], shares[0] <= _HARDLY_ANY
    if gap < _SOME_TAKE_UP and not one_sided:
        return False
    if names_an_assignment(treatment) or names_take_up(name):
        return False
    if names_an_assignment(name):
        return True
    if len(shares) > 2 or not (one_sided or gap >= _MUCH_TAKE_UP):
        return False
    if _imbalance(checked, name, offered) > _UNBALANCED_Z:
        return False
    even = _is_even(offered) and (names_take_up(treatment) or not _is_even(treated))
    # Unless the study is declared randomized, the column may as well confound or decide
    # eligibility.
    if estimates_propensity(checked.fitted.options):
        return even and one_sided
    if even or (one_sided and not _is_even(treated) and not _is_even(treated[offered])):
        return True
    # People choose what they take up, so take-up is correlated with other covariates.
    return _imbalance(checked, name, treated) > _UNBALANCED_Z


def _is_even(chosen: Bools) -> bool:
    return bool(abs(chosen.mean() - EVEN) < _EVEN_Z * EVEN / np.sqrt(len(chosen)))


def _imbalance(checked: CheckedRows, name: str, chosen: Bools) -> float:
    """Return the largest z by which the chosen rows differ in any number but `name`."""
    numbers, terms = checked.features.numbers, checked.features.encoder.terms
    others = numbers[[term[0] != name for term in terms[: len(numbers)]]]
    centered = (chosen - chosen.mean()).astype(np.float32)
    spread = np.maximum(others.std(axis=1), 1e-9) * np.linalg.norm(centered)
    return float(np.abs(others @ centered / spread).max(initial=0))


def _finding(checked: CheckedRows, name: str, arms: pl.DataFrame) -> Finding:
    treatment, options = checked.roles.treatment.name, checked.fitted.options
    (control, lowest), (offered, highest) = arms.row(0), arms.row(-1)
    fix = passing(treatment=repr(name))
    if (control, offered, arms.height) != (0, 1, 2):
        fix |= passing(control=repr(control), treated=repr(offered))
    elif options["control"] is not None or options["treated"] is not None:
        fix |= passing(control="None", treated="None")
    if estimates_propensity(options):
        fix |= passing(randomized="True")
    # The column becomes the treatment, so it must leave the covariates and stay in the frame.
    if (without := checked.without([name])).lists:
        fix |= without
    evidence = {"treatment": treatment, "lowest": lowest, "highest": highest}
    readings = [Reading("assigned_at_random", fix), Reading("post_treatment", Fix(drop=[name]))]
    return Finding("take_up_as_treatment", [name], evidence, readings, withholds=True)
