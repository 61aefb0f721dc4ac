import itertools
import math

import numpy as np
import polars as pl
import pytest
from matplotlib import pyplot

NAMES = ["covariate", "level", "n_control", "n_treated", "control_mean", "treated_mean"]
NAMES += ["estimate", "ci_low", "ci_high", "p_interaction"]
# Made by hand, so nothing but its columns can reach the plot.
TABLE = pl.DataFrame(
    [
        ("sex", "female", 1_200, 1_190, 5.5, 6.75, 1.25, 0.75, 1.75, 0.0004),
        ("sex", "male", 800, 810, 4.5, 4.25, -0.25, -0.65, 0.15, 0.0004),
        ("site", "tiny", 1, 0, None, None, None, None, None, 0.456),
        ("site", "rest", 1_999, 2_000, 5.1, 5.75, 0.65, 0.35, 0.95, 0.456),
        (None, "elderly", 20, 25, 0.1, 0.6, 0.5, -math.inf, math.inf, 0.0312),
    ],
    NAMES,
    orient="row",
)


def boxes(ax):
    ax.figure.figure.draw_without_rendering()
    return [(text, text.get_window_extent()) for text in ax.texts if text.get_text()]


def as_read(ax):
    """The text of each line from top to bottom, by where it is drawn."""
    lines = {}
    for text, _ in sorted(boxes(ax), key=lambda pair: pair[1].x0):
        if text.get_gid() not in (None, "notes"):
            lines.setdefault((text.xy[1], -text.xyann[1]), []).append(text.get_text().strip())
    return [lines[place] for place in sorted(lines)]


def notes(ax):
    return "".join(text.get_text() for text in ax.texts if text.get_gid() == "notes")


def assert_legible(axes):
    drawn = [pair for ax in np.ravel(axes) for pair in boxes(ax)]
    page = drawn[0][0].figure.figure.bbox.padded(1)
    assert all(page.contains(*box.min) and page.contains(*box.max) for _, box in drawn)
    assert min(text.get_fontsize() for text, _ in drawn if text.get_gid() != "notes") >= 6
    # A box includes the room for accents and descenders.
    inked = [box.padded(0, -box.height / 6) for _, box in drawn]
    assert not any(first.overlaps(second) for first, second in itertools.combinations(inked, 2))
    for ax in np.ravel(axes):
        assert ax.bbox.width > 0.7 * ax.figure.dpi
        assert not any(ax.bbox.overlaps(box) for box in inked)


def long_table(rows, label="level {}"):
    return pl.concat([TABLE.head(1)] * rows).with_columns(
        covariate=pl.format("covariate {}", pl.int_range(rows) // 5),
        level=pl.format(label, pl.int_range(rows)),
    )


def test_the_table_reads_as_a_journal_prints_it():
    ax = TABLE.tecvar.plot()
    assert as_read(ax) == [
        ["Treated", "Treated", "Control", "Control", "Effect", "P for"],
        ["Subgroup", "n", "mean", "n", "mean", "(CI)", "interaction"],
        ["sex", "<0.001"],
        ["female", "1,190", "6.75", "1,200", "5.50", "1.25 (0.75 to 1.75)"],
        ["male", "810", "4.25", "800", "4.50", "−0.25 (−0.65 to 0.15)"],
        ["site", "0.46"],
        ["tiny", "0", "1", "Not estimable"],
        ["rest", "2,000", "5.75", "1,999", "5.10", "0.65 (0.35 to 0.95)"],
        ["Named groups"],
        ["elderly", "25", "0.60", "20", "0.10", "0.50 (−∞ to ∞)", "0.031"],
    ]
    effects = [box for text, box in boxes(ax) if text.get_gid() == "effect"]
    assert np.ptp([box.x1 for box in effects]) < 1
    assert_legible(ax)


def test_each_interval_is_drawn_on_its_line_and_an_endless_one_has_arrows():
    ax = TABLE.tecvar.plot()
    bars, points = ax.collections
    left, right = ax.get_xlim()
    assert [bar.tolist() for bar in bars.get_segments() if len(bar)] == [
        [[0.75, 1], [1.75, 1]],
        [[-0.65, 2], [0.15, 2]],
        [[0.35, 5], [0.95, 5]],
        [[left, 7], [right, 7]],
    ]
    assert points.get_offsets()[:, 0].compressed().tolist() == [1.25, -0.25, 0.65, 0.5]
    arrows = {line.get_marker(): line.get_xydata().tolist() for line in ax.lines}
    assert (arrows["<"], arrows[">"]) == ([[left, 7]], [[right, 7]])


def test_one_very_wide_interval_sets_the_view_only_without_zoom():
    table = TABLE.with_columns(pl.col("ci_low", "ci_high").clip(-90, 90))
    assert table.tecvar.plot().get_xlim()[1] < 3
    assert table.tecvar.plot(zoom=False).get_xlim()[1] > 90


def test_where_lower_is_better_the_effect_is_called_a_reduction():
    ax = TABLE.rename(
        {"control_mean": "treated_mean", "treated_mean": "control_mean"}
    ).tecvar.plot()
    assert as_read(ax)[0][-2] == "Reduction"
    assert "Lower is better: the reduction is control minus treated" in notes(ax)
    sides = {text.get_text(): box for text, box in boxes(ax)}
    zero = ax.transData.transform((0, 0))[0]
    assert sides["← Control better"].x1 < zero < sides["Treatment better →"].x0


@pytest.mark.parametrize(
    ("dropped", "headings"),
    [
        (["p_interaction"], ["Subgroup", "n", "mean", "n", "mean", "(CI)"]),
        (["n_control", "n_treated"], ["Subgroup", "mean", "mean", "(CI)", "interaction"]),
        (["control_mean", "treated_mean"], ["Subgroup", "n", "n", "(CI)", "interaction"]),
    ],
)
def test_dropped_columns_are_left_out(dropped, headings):
    ax = TABLE.drop(dropped).tecvar.plot()
    assert as_read(ax)[1] == headings
    assert_legible(ax)


def test_a_fresh_breakdown_is_known_without_any_column_of_its_own(fit):
    table = fit.breakdown("region", level=0.9)
    bare = table.select("covariate", "level", "estimate", "ci_low", "ci_high")
    assert as_read(bare.tecvar.plot())[1] == ["Subgroup", "(90% CI)"]


def test_a_binary_outcome_has_percentages_and_points(trial):
    data = trial.with_columns(y=pl.col("y") > 0)
    table = data.tecvar.fit("a", "y", randomized=True, learner="linear").breakdown("region")
    top, _, _, first, *_ = as_read(table.tecvar.plot())
    assert "Effect, points" in top
    assert first[2] == f"{table['treated_mean'][0]:.1%}"
    assert first[5].startswith(f"{100 * table['estimate'][0]:.1f} (")


def test_sixty_rows_with_long_labels_are_legible_and_further_ones_are_counted():
    ax = long_table(70, "a level with a very long name, " * 4 + "{}").tecvar.plot()
    assert len(as_read(ax)) == 2 + 12 + 60
    assert "first 60 of 70" in notes(ax)
    assert_legible(ax)


@pytest.mark.parametrize("count", [2, 5])
def test_each_panel_has_its_own_axes(count):
    axes = pl.DataFrame({"arm": range(count)}).join(TABLE, how="cross").tecvar.plot()
    assert list(axes) == axes[0].figure.axes
    assert len(axes) == count
    assert_legible(axes)


@pytest.mark.parametrize("layout", [None, "constrained", "tight", "tight afterwards"])
@pytest.mark.parametrize("rows", [4, 60])
def test_the_table_fits_the_users_own_axes(layout, rows):
    engine = None if layout == "tight afterwards" else layout
    figure, axes = pyplot.subplots(1, 2, figsize=(11, 4), sharey=True, layout=engine)
    pl.DataFrame({"arm": [1, 2]}).join(long_table(rows), how="cross").tecvar.plot(ax=axes)
    if layout == "tight afterwards":
        figure.tight_layout()
    assert_legible(axes)
    assert ("of 60 subgroups. Taller axes" in notes(axes[0])) == (rows == 60)
    assert figure.axes == list(axes)


def test_narrow_axes_lose_the_means_first_and_say_so():
    ax = TABLE.tecvar.plot(ax=pyplot.subplots(figsize=(4.8, 3))[1])
    assert as_read(ax)[1] == ["Subgroup", "n", "n", "(CI)", "interaction"]
    assert "Wider axes" in notes(ax)
    assert_legible(ax)
