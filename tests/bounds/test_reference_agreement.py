"""The product against the slow per-row estimator."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tecvar_frames
from tests.support import reference
from tests.support.studies import (
    assert_matches,
    clusters_in,
    fit_rows,
    messy_rows,
    trial,
    unwarned,
)

pytestmark = unwarned

GIVEN_VARIANCE = 0.7
PHI = {
    "upper": lambda rows, alpha, _: reference.upper(rows, alpha),
    "plug_in": lambda rows, alpha, _: reference.plug_in(rows, alpha),
    "lower_range": reference.lower_range,
    "lower_one_sided": reference.lower_one_sided,
    "lower_variance": reference.lower_variance,
    "lower_given_variance": lambda rows, alpha, _: reference.lower_given_variance(
        rows, alpha, GIVEN_VARIANCE
    ),
    "lower_sd": reference.lower_sd,
    "lower_rmse": lambda rows, alpha, _: reference.lower_rmse(rows, alpha),
}


def studies(fewest, most):
    flags = dict.fromkeys(("ties", "weights", "clusters", "policy"), st.booleans())
    return st.builds(messy_rows, st.integers(0, 2**32), st.integers(fewest, most), **flags)


shares = st.sampled_from([1e-6, 0.01, 0.1, 0.25, 0.5, 0.999, 1.0]) | st.floats(0.001, 0.999)
queries = st.fixed_dictionaries(
    {
        "alphas": st.lists(shares, min_size=1, max_size=3, unique=True),
        "residual_range": st.sampled_from([0.0, 0.5, 1.0, 7.3]),
        "rho": st.sampled_from([-1.0, 0.0, 0.6, 1.0]),
        "relative": st.booleans(),
        "level": st.sampled_from([0.8, 0.95]),
    }
)


def check(fit, rows, query):
    table = fit.cvar_bounds(bounds=list(PHI), **query)
    assert table.height == len(PHI) * len(query["alphas"])
    reach = reference.critical_value(query["level"], clusters_in(rows))
    for row in table.iter_rows(named=True):
        phi = PHI[row["bound"]](rows, row["alpha"], row["parameter"])
        expected = reference.estimate(rows, phi - query["relative"] * rows.dr_score)
        # Where a policy leaves S = 0, the variance bounds round the corner of |u| by a little.
        rounded = "variance" in row["bound"] and not rows.policy.all()
        assert_matches(row, expected, 1e-4 if rounded else 1e-6)
        found = np.array([row["estimate"] - row["ci_low"], row["ci_high"] - row["estimate"]])
        assert (found >= reach * row["se"] * (1 - 1e-6) - 1e-9).all()
        if not (clusters_in(rows) or rounded):
            assert found == pytest.approx(skew_margins(rows, row, query), rel=1e-4, abs=1e-6)


def skew_margins(rows, row, query):
    """A row's weight c in the estimate is how far its φ moves with its score."""

    def phi(shift):
        shifted = Shifted(**vars(rows), shift=shift)
        return (
            PHI[row["bound"]](shifted, row["alpha"], row["parameter"])
            - query["relative"] * shifted.dr_score
        )

    return reference.margins(rows, (phi(1) - phi(0)) * rows.error, row["se"], query["level"])


@dataclass(frozen=True)
class Shifted(reference.Rows):
    shift: float

    @property
    def dr_score(self):
        return super().dr_score + self.policy * self.shift


@settings(max_examples=80)
@given(studies(8, 60), queries)
def test_every_bound_with_supplied_predictions(rows, query):
    check(fit_rows(rows, residual_variance=GIVEN_VARIANCE), rows, query)


@settings(max_examples=25)
@given(studies(60, 120), queries, st.sampled_from(["ring", "kfold"]))
def test_every_bound_ranks_a_fitted_cate_within_its_fold(rows, query, scheme):
    fit = fit_rows(
        rows,
        {"x": rows.cate},
        cate=None,
        covariates=["x"],
        learner="linear",
        cross_fit=scheme,
        residual_variance=GIVEN_VARIANCE,
    )
    scores = fit.scores()
    rows = replace(rows, cate=scores["cate"].to_numpy(), fold=scores["fold"].to_numpy())
    assert len(rows.folds()) == 5
    np.testing.assert_allclose(scores["dr_score"], rows.dr_score, atol=1e-12)
    check(fit, rows, query)


@pytest.mark.parametrize("method", ["dr", "r", "ipw", "t"])
def test_with_no_covariates_upper_is_the_ate_at_every_alpha(method):
    frame = trial(0, 2_000)
    fit = tecvar_frames.fit(frame, "a", "y", covariates=[], randomized=True, cate_method=method)
    table = fit.cvar_bounds(bounds="upper", alphas=[1e-4, 0.1, 0.37, 1])
    control, treated = (frame.filter(a=arm)["y"] for arm in (0, 1))
    se = np.sqrt(control.var() / len(control) + treated.var() / len(treated))
    np.testing.assert_allclose(table["estimate"], fit.scores()["dr_score"].mean(), rtol=1e-9)
    np.testing.assert_allclose(table["estimate"], treated.mean() - control.mean(), atol=se / 10)
    np.testing.assert_allclose(table["se"], se, rtol=0.02)
