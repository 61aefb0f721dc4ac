import base64
import errno
import os
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest
from matplotlib import pyplot

import tecvar_frames
from tecvar_frames import TecvarError, TecvarWarning

QUICK = {"randomized": True, "learner": "linear"}
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX links and permissions")


class Page(HTMLParser):
    """What a browser would make of a report."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.pieces = [], [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(" ".join(self.pieces).replace("−", "-").split())

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.pieces.append(data)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "risk.html"


def test_the_page_agrees_with_the_fit(fit, path):
    assert fit.report(str(path), level=0.9) == path
    text = Page(path).text
    assert "Harm found" in text
    decision = fit.summary(level=0.9).splitlines()[0]
    assert all(sentence in text for sentence in re.split(r"(?<=\.) ", decision))
    rows = [
        *fit.cvar_bounds(level=0.9, bounds="sharp").to_dicts(),
        *fit.segments(3, level=0.9).to_dicts(),
    ]
    for row in [*rows, *fit.rollout(0.1, level=0.9).to_dicts()]:
        assert "{estimate:.3g} {ci_low:.3g} to {ci_high:.3g}".format(**row) in text
    assert "{covariate} {worst:.3g} {rest:.3g}".format(**fit.profile().row(0, named=True)) in text
    slope = fit.effect_modifiers(level=0.9).filter(covariate="x0").row(0, named=True)
    assert "x0 {estimate:.3g} {ci_low:.3g} to {ci_high:.3g}".format(**slope) in text
    assert f"size: treated {fit.diagnostics()['value'][1]:,.0f}" in text
    for option in ("learner 'linear'", "seed=0", "['x0', 'x1', 'x2', 'x3', 'region']", "level=0.9"):
        assert option in text
    assert f"tecvar-frames {tecvar_frames.__version__}" in text
    assert f"polars {pl.__version__}" in text


def test_the_page_stands_alone_and_is_the_same_each_time(fit, path):
    first = fit.report(path).read_bytes()
    page = Page(path)
    assert len(page.links) == 3
    for image in page.links:
        assert image.startswith("data:image/svg+xml;base64,")
        assert ElementTree.fromstring(base64.b64decode(image.split(",")[1])).tag.endswith("svg")
    assert not {"script", "link", "iframe"} & set(page.tags)
    assert not re.search(rb"url\(|@import", first)
    with pyplot.style.context("dark_background"):
        assert fit.report(path).read_bytes() == first
    assert not pyplot.get_fignums()


def test_names_and_labels_stay_text(trial, path):
    tag = "<u>$a^$ & \"é\" '東京'</u>"
    data = trial.with_columns(
        pl.col("region") + tag,
        a=pl.when(pl.col("a") == 1).then(pl.lit(f"new{tag}")).otherwise(pl.lit(f"old{tag}")),
        group=pl.when(pl.int_range(pl.len()) < 5).then(pl.lit(f"few{tag}")).otherwise(pl.lit(tag)),
    ).rename(lambda name: name + tag)
    with pytest.warns(TecvarWarning, match="Too small"):
        fit = data.tecvar.fit(f"a{tag}", f"y{tag}", control=f"old{tag}", by=f"group{tag}", **QUICK)
    page = Page(fit.report(path))
    assert "u" not in page.tags
    assert f"region{tag} = west{tag}" in page.text


@pytest.mark.usefixtures("no_curves")
def test_a_section_per_comparison_and_none_for_a_small_group(trial, path):
    place = pl.int_range(pl.len())
    data = trial.with_columns(
        a=pl.col("a") * (1 + place % 2), bought=pl.col("y") > 0, few=place < 9
    ).to_pandas()
    with pytest.warns(TecvarWarning, match="Too small"):
        fit = data.tecvar.fit("a", ["y", "bought"], control=0, treated=[1, 2], by="few", **QUICK)
    page = Page(fit.report(path))
    assert page.text.count("How the worst affected fare") == page.text.count("Diagnostics") == 4
    assert page.text.count("there is too little to analyse") >= 2
    assert page.text.count("Share Group ranked lowest Best case Worst case") == 4
    assert "few: True, arm: 1 No verdict" in page.text


@pytest.mark.usefixtures("no_curves")
def test_without_covariates_no_one_is_singled_out(trial, path):
    text = Page(trial.tecvar.fit("a", "y", covariates=[], **QUICK).report(path)).text
    assert "No covariate tells people apart." in text
    assert "The covariates give no segment" in text
    assert "What the effect varies with" not in text


@pytest.mark.usefixtures("no_curves")
def test_warnings_of_the_queries_go_in_the_page_and_are_not_raised(path):
    rng = np.random.default_rng(0)
    data = pl.DataFrame(rng.normal(size=(100, 61))).with_columns(a=np.arange(100) % 2)
    text = Page(data.tecvar.fit("a", "column_0", **QUICK).report(path)).text
    assert "Warning. Intervals may not hold at alpha = 0.05" in text
    assert "Warning. The table of effect modifiers is left out. Too few rows" in text
    assert "Who is worst affected" in text


@pytest.mark.usefixtures("no_curves")
def test_a_flagged_check_is_never_cut(path):
    rng = np.random.default_rng(0)
    arm = np.arange(2_000) % 2
    data = pl.DataFrame(rng.normal(size=(2_000, 8)) + arm[:, None])
    with pytest.warns(TecvarWarning, match="The arms differ"):
        fit = data.with_columns(a=arm, y=rng.normal(size=2_000)).tecvar.fit("a", "y", **QUICK)
    assert len(re.findall(r"balance: column_\d Check", Page(fit.report(path)).text)) == 8


def test_without_matplotlib_only_the_curves_are_missing(fit, path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.warns(TecvarWarning, match="no curves.*pip install matplotlib"):
        page = Page(fit.report(path))
    assert "img" not in page.tags
    assert "The curves are left out." in page.text
    assert page.tags.count("table") == 7


@pytest.mark.usefixtures("no_curves")
@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "Disk full"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(fit, path, monkeypatch, step, error):
    def fail(*_):
        raise error

    path.write_text("last week's")
    monkeypatch.setattr(os, step, fail)
    with pytest.raises(type(error), match="risk.html" if isinstance(error, OSError) else None):
        fit.report(path)
    assert path.read_text() == "last week's"
    assert list(path.parent.iterdir()) == [path]


@posix_only
@pytest.mark.usefixtures("no_curves")
def test_links_and_permissions_are_as_after_a_plain_write(fit, path):
    plain, link = path.with_name("plain"), path.with_name("latest.html")
    plain.touch()
    assert fit.report(path).stat().st_mode == plain.stat().st_mode
    path.write_text("old")
    path.chmod(0o640)
    link.symlink_to(path)
    assert fit.report(link).is_symlink()
    assert "Harm was found" in Page(path).text
    assert path.stat().st_mode & 0o777 == 0o640


def test_bad_arguments_write_nothing(fit, tmp_path, path):
    for target, message in [
        (tmp_path, "is not a file"),
        (tmp_path / "absent" / "risk.html", "does not exist"),
        (None, "must name a file"),
    ]:
        with pytest.raises(TecvarError, match=message):
            fit.report(target)
    with pytest.raises(TecvarError, match="level"):
        fit.report(path, level=95)
    assert not list(tmp_path.iterdir())


@pytest.mark.usefixtures("no_curves")
def test_each_metric_has_a_row_and_keeps_to_one_unit(trial, path):
    # Given folds keep a close verdict from being refitted, which would move the average a little.
    data = trial.with_columns(churned=pl.col("y") < 0, fold=pl.int_range(pl.len()) % 5)
    fit = data.tecvar.fit(
        "a", ["y", "churned"], higher_is_better={"churned": False}, folds="fold", **QUICK
    )
    margins = {"y": 0.1, "churned": 0.01}
    text = Page(fit.report(path, margins)).text
    opening = text.partition("For the analyst")[0]
    for arm in (0, 1):
        own = data.filter(a=arm)
        assert f"{own['churned'].sum():,} of {own.height:,}" in opening
    ate = fit.cvar_bounds(alphas=1, bounds="upper").filter(outcome="churned")["estimate"].item()
    assert f"{-100 * ate:+.3g} points" in opening
    assert f"100% {100 * ate:.3g}" in text
    most = fit.fraction_harmed(level=0.975)["ci_high"][1]
    assert f"{most:.1%} of individuals may be harmed" in text
    assert f"report(path, margin={margins}" in text


def test_a_withheld_verdict_shows_no_estimate(trial, path):
    with pytest.warns(TecvarWarning, match="outcome leakage|arms differ in 'twice'"):
        fit = trial.with_columns(twice=2 * pl.col("y")).tecvar.fit("a", "y", **QUICK)
    page = Page(fit.report(path))
    assert "No verdict, so do not act on this" in page.text
    assert "img" not in page.tags
    assert "rises by" not in page.text


def test_reports_on_threads_leave_the_users_style_alone(fit, tmp_path):
    with pyplot.style.context("dark_background"):
        before = dict(pyplot.rcParams)
        with ThreadPoolExecutor(3) as pool:
            pages = list(pool.map(fit.report, [tmp_path / f"{name}.html" for name in "abc"]))
        assert dict(pyplot.rcParams) == before
    assert len({page.read_bytes() for page in pages}) == 1
