import pytest
from hypothesis import given
from hypothesis import strategies as st

from tecvar_frames.inference.scale import OUTCOME_UNITS
from tecvar_frames.report.text import share_text
from tecvar_frames.report.units import Units


@pytest.mark.parametrize(
    ("binary", "control", "treated", "expected"),
    [
        (False, 10, 10.3, ("10", "10.3")),
        (False, 100.46, 100.558, ("100.5", "100.6")),
        (False, 1_000.46, 1_000.56, ("1,000.5", "1,000.6")),
        (False, 100.499, 100.501, ("100", "100")),
        (False, 7, 7, ("7", "7")),
        (True, 0.05, 0.056, ("5%", "5.6%")),
        (True, 0.3049, 0.3052, ("30.49%", "30.52%")),
        (True, 0.001, -0.002, ("0.1%", "0%")),
    ],
)
def test_two_means_get_the_digits_that_their_difference_needs(binary, control, treated, expected):
    assert Units(binary, OUTCOME_UNITS, True).levels(control, treated) == expected


@given(st.floats(-1e6, 1e6), st.floats(1e-6, 100))
def test_rounding_never_inflates_a_difference(control, change):
    texts = Units(False, OUTCOME_UNITS, True).levels(control, control + change)
    before, after = (float(text.replace(",", "")) for text in texts)
    assert 0 <= after - before <= 1.26 * change


@pytest.mark.parametrize(
    ("share", "text"),
    [(0.0004, "0.04%"), (0.3, "30%"), (0.996, "99.6%"), (0.99997, "99.997%"), (1, "100%")],
)
def test_only_all_of_the_rows_are_called_100_percent(share, text):
    assert share_text(share) == text
