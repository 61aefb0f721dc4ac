import io
import subprocess
import sys

import matplotlib
import numpy as np
import polars as pl
import pytest
from matplotlib import pyplot

from tecvar_frames import TecvarError, TecvarWarning

ALPHAS = [0.1, 0.5, 1.0]
QUESTIONS = [
    "cvar_bounds",
    "profile",
    "outcome_cvar",
    "ite_interval",
    "interquantile",
    "segments",
    "sensitivity",
    "effect_modifiers",
    "rollout",
    "breakdown",
]


def bounds(name="upper", estimates=(-1.0, -0.4, 0.3)):
    """A result made by hand, so nothing but its columns can reach the plot."""
    return pl.DataFrame({"alpha": ALPHAS, "bound": name, "estimate": estimates}).with_columns(
        ci_low=pl.col("estimate") - 0.1, ci_high=pl.col("estimate") + 0.1
    )


def curves(ax):
    return {line.get_label(): line for line in ax.lines if line.get_label()[0] != "_"}


def svg_text(ax):
    image = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(image, format="svg")
    return image.getvalue()


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame,
        pl.DataFrame.lazy,
        pl.DataFrame.to_pandas,
        lambda frame: frame.to_pandas().set_index("alpha"),
        lambda frame: frame.reverse().select(frame.columns[::-1]),
    ],
    ids=["polars", "lazy", "pandas", "pandas index", "reordered"],
)
def test_draws_each_bound_with_its_band_zero_and_the_average(fit, convert):
    result = fit.cvar_bounds()
    ax = convert(result).tecvar.plot()
    drawn, upper = curves(ax), result.filter(bound="upper")
    assert set(drawn) == {"Group ranked lowest", "Worst case from the variances", "Average effect"}
    np.testing.assert_array_equal(
        drawn["Group ranked lowest"].get_xydata(), upper["alpha", "estimate"]
    )
    bands = [set(band.get_paths()[0].vertices[:, 1]) for band in ax.collections]
    assert {*upper["ci_low"], *upper["ci_high"]} in bands
    assert drawn["Average effect"].get_ydata()[0] == pytest.approx(upper["estimate"][-1])
    assert [line.get_ydata()[0] for line in ax.lines if line.get_gid() == "zero"] == [0]


def test_a_lazy_analysis_is_collected(trial):
    lazy = trial.lazy().tecvar.cvar_bounds("a", "y", bounds="upper", learner="linear")
    drawn = curves(lazy.tecvar.plot())["Group ranked lowest"]
    np.testing.assert_allclose(drawn.get_ydata(), lazy.collect()["estimate"])


def test_no_average_is_drawn_where_the_rows_do_not_hold_it(fit):
    rearranged = bounds().with_columns(ci_high=pl.Series([0.0, 0.4, 0.9]))
    for result in (bounds().head(2), bounds("lower_one_sided"), rearranged):
        assert "Average effect" not in curves(result.tecvar.plot())


def test_a_relative_result_is_labelled_as_one(fit):
    ax = fit.cvar_bounds(relative=True).tecvar.plot()
    assert ax.get_ylabel().startswith("Effect minus the overall average,")
    assert "Average effect" not in curves(ax)
    assert fit.cvar_bounds().tecvar.plot().get_ylabel().startswith("Average effect in that share,")


def test_the_upper_bound_stays_readable_beside_a_huge_lower_bound():
    result = pl.concat([bounds(), bounds("lower_variance", (-100.0, -40.0, 0.3))])
    ax = result.tecvar.plot()
    bottom, top = ax.get_ylim()
    assert bottom < -1.1 < 0.4 < top
    assert (0.4 + 1.1) / (top - bottom) > 2 / 3
    assert [text.get_text() for text in ax.texts] == [
        "▼ Worst case from the variances falls to −100"
    ]


def test_a_shared_scale_holds_every_panel_s_upper_bound():
    lower = bounds("lower_variance", (-100.0, -40.0, 0.3))
    groups = {"wide": bounds(estimates=(-9.0, 0.0, 5.0)), "narrow": bounds()}
    result = pl.concat(
        pl.concat([upper, lower]).select(pl.lit(name).alias("group"), pl.all())
        for name, upper in groups.items()
    )
    wide, _ = result.tecvar.plot(ax=pyplot.subplots(1, 2, sharey=True)[1])
    assert -100 < wide.get_ylim()[0] < -9.1 < 5.1 < wide.get_ylim()[1]


@pytest.mark.parametrize(("deepest", "zoom"), [(-100.0, False), (-1.4, True)])
def test_the_lower_bound_is_shown_whole_if_it_fits_or_is_asked_for(deepest, zoom):
    result = pl.concat([bounds(), bounds("lower_variance", (deepest, -1.0, 0.3))])
    ax = result.tecvar.plot(zoom=zoom)
    assert ax.get_ylim()[0] < deepest
    assert not ax.texts


def test_curves_differ_without_their_colour(fit):
    drawn = curves(fit.cvar_bounds(residual_range=[0.5, 1], rho=[-1, 0]).tecvar.plot())
    looks = {(line.get_marker(), line.get_linestyle()) for line in drawn.values()}
    assert len(looks) == len(drawn) == 8


def test_a_single_alpha_gives_intervals_side_by_side(fit):
    result = fit.cvar_bounds(alphas=0.25)
    ax = result.tecvar.plot()
    segments = np.array([band.get_segments()[0] for band in ax.collections])
    np.testing.assert_array_equal(segments[:, :, 1], result["ci_low", "ci_high"])
    assert segments[0, 0, 0] < 0.25 < segments[1, 0, 0]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["25%"]


@pytest.fixture(scope="module")
def grouped(trial):
    data = trial.with_columns(
        term=pl.when(pl.int_range(pl.len()) >= 5).then(pl.lit("big")), z=-pl.col("y")
    )
    with pytest.warns(TecvarWarning, match="Too small"):
        return data.tecvar.fit(
            "a", ["y", "z"], by="term", treated=[1], randomized=True, learner="linear"
        )


@pytest.mark.parametrize("question", QUESTIONS)
def test_a_panel_per_group_outcome_and_arm(grouped, question):
    axes = getattr(grouped, question)().to_pandas().tecvar.plot()
    titles = [ax.get_title().replace("\n", " ").removeprefix("by_") for ax in axes]
    assert titles == [
        f"term = {group}, outcome = {outcome}, arm = 1"
        for group in ("big", "null")
        for outcome in "yz"
    ]
    assert [ax.has_data() for ax in axes] == [True, True, False, False]
    assert axes[3].texts[0].get_text() == "Too small to analyse"


def test_stacked_results_split_on_the_column_that_was_added():
    stacked = pl.concat(bounds().with_columns(run=pl.lit(name)) for name in ("old", "new"))
    assert [ax.get_title() for ax in stacked.tecvar.plot()] == ["run = old", "run = new"]
    with pytest.raises(TecvarError, match="Several rows have the same"):
        stacked.drop("run").tecvar.plot()


def test_draws_on_the_given_axes_and_opens_no_figure(grouped):
    figure, grid = pyplot.subplots(2, 2)
    result = grouped.cvar_bounds()
    assert result.filter(term="big", outcome="y").tecvar.plot(ax=grid[0, 0]) is grid[0, 0]
    assert grid[0, 0].get_legend() is not None
    assert list(result.tecvar.plot(ax=grid)) == list(grid.flat)
    assert pyplot.get_fignums() == [figure.number]
    with pytest.raises(TecvarError, match="needs 4 axes"):
        result.tecvar.plot(ax=grid[0, 0])
    with pytest.raises(TecvarError, match="not Figure"):
        result.tecvar.plot(ax=figure)


def test_profile_shows_the_largest_differences_first():
    gaps = [(-1.0) ** place * place for place in range(20)]
    rows = pl.DataFrame({"covariate": [f"x{place}" for place in range(20)], "std_difference": gaps})
    ax = rows.tecvar.plot()
    assert [bar.get_width() for bar in ax.patches] == gaps[:4:-1]
    assert ax.get_yticklabels()[0].get_text() == "x19"
    assert ax.yaxis_inverted()
    assert ax.get_ylabel() == "The 15 largest of 20"


def test_outcome_cvar_shows_both_arms_and_their_difference(fit):
    result = fit.outcome_cvar()
    drawn = curves(result.tecvar.plot())
    for term in ("control", "treated", "difference"):
        assert list(drawn[term].get_ydata()) == result.filter(term=term)["estimate"].to_list()


def test_intervals_are_drawn_at_their_limits(fit):
    interval, slices = fit.ite_interval(), fit.interquantile()
    high, low, _ = interval.tecvar.plot().lines
    np.testing.assert_array_equal(low.get_ydata(), interval["ci_low"])
    np.testing.assert_array_equal(high.get_ydata(), interval["ci_high"])
    boxes = [bar.get_bbox().extents for bar in slices.tecvar.plot().patches]
    np.testing.assert_allclose(boxes, slices["alpha_low", "ci_low", "alpha_high", "ci_high"])


@pytest.mark.parametrize("label", ["$5 to $10", r"$\nonsense^$", "_private"])
def test_labels_stay_plain_text(label):
    titled = bounds().select(pl.lit(label).alias("plan"), pl.all())
    assert f">plan = {label}<" in svg_text(titled.tecvar.plot())
    assert f">{label}<" in svg_text(bounds(label).tecvar.plot())
    profile = pl.DataFrame({"covariate": [label], "std_difference": [1.0]})
    assert f">{label}<" in svg_text(profile.tecvar.plot())


def test_no_global_style_changes(fit, tmp_path):
    before = dict(matplotlib.rcParams)
    fit.cvar_bounds().tecvar.plot()
    fit.report(tmp_path / "risk.html")
    assert dict(matplotlib.rcParams) == before


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (pl.DataFrame({"a": [1], "y": [2]}), "columns 'a', 'y' is none of them"),
        (bounds().drop("bound"), "none of them"),
        (bounds().clear(), "no rows"),
        (bounds().with_columns(estimate=pl.lit("low")), "'estimate' holds String"),
        (pl.DataFrame({"group": range(40)}).join(bounds(), how="cross"), "has 40 groups"),
    ],
)
def test_what_cannot_be_drawn_is_an_error_that_leaves_no_figure(frame, message):
    with pytest.raises(TecvarError, match=message):
        frame.tecvar.plot()
    assert not pyplot.get_fignums()


def test_a_lazy_frame_that_is_no_result_is_not_run():
    fails_if_run = pl.LazyFrame({"a": ["text"]}).cast(pl.Int64)
    with pytest.raises(TecvarError, match="none of them"):
        fails_if_run.tecvar.plot()


def test_without_matplotlib_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        bounds().tecvar.plot()


def test_importing_the_package_does_not_import_matplotlib():
    code = "import sys, tecvar_frames; print('matplotlib' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_no_bound_on_a_binary_outcome_is_drawn_below_minus_one(trial):
    result = trial.tecvar.cvar_bounds("a", pl.col("y") > 0, randomized=True, learner="linear")
    assert result["estimate"].min() < -1
    ax = result.tecvar.plot(zoom=False)
    assert min(min(line.get_ydata()) for line in ax.lines) == -1
    assert min(band.get_paths()[0].vertices[:, 1].min() for band in ax.collections) == -1


def test_segments_are_drawn_with_their_rules_and_intervals(fit):
    result = fit.segments(3)
    ax = result.tecvar.plot()
    np.testing.assert_array_equal(
        np.array(ax.collections[0].get_segments())[:, :, 0], result["ci_low", "ci_high"]
    )
    labels = [label.get_text().replace("\n", " ") for label in ax.get_yticklabels()]
    assert [label.split("  (")[0] for label in labels] == [
        str(fit.rule(text)) for text in result["segment"]
    ]


@pytest.mark.parametrize(
    ("text", "label"),
    [
        (
            """"plan" IN ('free', 'pro') AND "age" > 60""",
            "plan is free or pro\nand age is above 60",
        ),
        (""""x" > 2 AND "x" <> CAST('NaN' AS DOUBLE)""", "x is above 2"),
        ("""("x" IS NULL OR "x" = CAST('NaN' AS DOUBLE))""", "x is missing"),
        (""""day" <= DATE '2026-03-01'""", "day is no later than 2026-03-01"),
        ('EXTRACT(EPOCH FROM "at") > 86400', "at is after 1970-01-02 00:00 UTC"),
        ("""TRY_CAST("n" AS DOUBLE) > 5 AND "n" <> 'NA'""", "n is above 5"),
        ("Renamed by hand", "Renamed by hand"),
    ],
)
def test_a_segment_is_labelled_in_words_without_its_fit(text, label):
    row = pl.DataFrame({"segment": [text], "estimate": 1.5, "ci_low": 0.5, "ci_high": 2.5})
    assert [tick.get_text() for tick in row.tecvar.plot().get_yticklabels()] == [label]


def test_sensitivity_has_a_curve_per_share_over_the_odds_ratio(fit):
    result = fit.sensitivity([0.1, 1])
    drawn = curves(result.tecvar.plot())
    assert list(drawn) == ["Lowest-ranked 10%", "Everyone"]
    np.testing.assert_array_equal(
        drawn["Everyone"].get_xydata(), result.filter(alpha=1)["odds_ratio", "estimate"]
    )


def test_effect_modifiers_lead_with_the_clearest_slope(fit):
    labels = [label.get_text() for label in fit.effect_modifiers().tecvar.plot().get_yticklabels()]
    assert labels[:2] == ["x0", "x1"]
    assert "(average)" not in labels
