import polars as pl
import pytest

from tests.support.inputs import assert_same, bounds, fit, small_samples

pytestmark = small_samples

NAMES = {
    "odd": ["a b", "a.b", "âge (€)", 'say "hi"', "région ", "Trt.", "y[0]"],
    "patterns": ["^x.*$", "*", "^$", "x3", "^.*$", "^a$", "^y|x3$"],
    "inner": ["row", "c1", "c2", "value", "count", "fold", "cate"],
    "results": ["level", "estimate", "literal", "len", "alpha", "outcome", "n"],
}


def renamed(frame, names):
    return pl.DataFrame(dict(zip(names, frame.get_columns(), strict=True)))


@pytest.mark.parametrize("names", NAMES.values(), ids=NAMES)
@pytest.mark.parametrize("kind", ["polars", "lazy", "pandas", "dataset", "duckdb"])
def test_names_change_nothing(convert, frame, clean, names):
    *covariates, group, treatment, outcome = names
    data = convert(renamed(frame, names))
    assert_same(bounds(data, treatment, outcome), clean)
    grouped = bounds(data, treatment, [outcome], by=group, covariates=covariates)
    assert grouped.columns[0] == ("by_alpha" if group == "alpha" else group)
    assert_same(grouped, bounds(frame, by="region"))


@pytest.mark.parametrize("names", NAMES.values(), ids=NAMES)
def test_a_fit_reports_the_names_it_was_given(frame, names):
    fitted = fit(renamed(frame, names), *names[-2:])
    assert set(fitted.profile(0.5)["covariate"]) == set(names[:5])


@pytest.mark.parametrize("kind", ["polars", "lazy", "pandas", "reader"])
def test_an_empty_name(convert, frame, clean):
    assert_same(bounds(convert(frame.rename({"y": ""})), outcome=""), clean)
