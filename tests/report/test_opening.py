"""The page's first screen, as a reader sees it before unfolding anything."""

import io
import os
import re
import shutil
import subprocess
import warnings
from html.parser import HTMLParser

import numpy as np
import polars as pl
import pytest

from tecvar_frames import Ratio

pytestmark = pytest.mark.usefixtures("no_curves")

CODE = re.compile(r"\w=|\w\(|\[\.\.\.\]|min_share|planned_rows")


class Screen(HTMLParser):
    """Collects the text that is on view: of a folded part, only its own heading."""

    def __init__(self, page):
        super().__init__()
        self.folds, self.in_summary, self.pieces = 0, False, []
        self.feed(page.partition("<body>")[2])
        self.text = " ".join(" ".join(self.pieces).split())

    def handle_starttag(self, tag, _):
        self.folds += tag == "details"
        self.in_summary |= tag == "summary"

    def handle_endtag(self, tag):
        self.folds -= tag == "details"
        self.in_summary &= tag != "summary"

    def handle_data(self, data):
        if self.folds == self.in_summary:
            self.pieces.append(data)


def shop(guardrails=1, *, rows=6_000, gain=0.5, slow=0.0, treated=0.5, missing=0.0):
    """The goal 'orders' gains. The last guardrail loses `slow` in the legacy browser."""
    rng = np.random.default_rng(0)
    arm, browser = rng.random(rows) < treated, rng.choice(["chrome", "safari", "legacy"], rows)
    columns = {"a": arm, "browser": browser, "age": rng.integers(18, 70, rows)}
    for number in range(guardrails):
        loss = slow * arm * (browser == "legacy") * (number == guardrails - 1)
        is_missing = rng.random(rows) < missing * arm
        columns[f"m{number}"] = np.where(is_missing, np.nan, rng.normal(size=rows) - loss)
    return pl.DataFrame(columns | {"orders": rng.poisson(2 + gain * arm)})


def report(frame, margin=0.5, asked=None, outcomes=None, **options):
    outcomes = outcomes or [name for name in frame.columns if re.fullmatch(r"m\d+|orders", name)]
    options = {"randomized": True, "learner": "linear", "missing": "drop"} | options
    asked = {"goal": "orders", "min_share": 1} | (asked or {})
    with warnings.catch_warnings(action="ignore"):
        fit = frame.tecvar.fit("a", outcomes, **options)
        decisions = fit.decide(margin, **asked)["decision"].to_list()
        return decisions, fit.report(io.BytesIO(), margin, **asked).getvalue().decode()


def in_groups(count):
    frame = shop(0, rows=400 * count).with_columns(store=pl.int_range(pl.len()) % count)
    last = (pl.col("store") == count - 1) & pl.col("a")
    return report(frame.with_columns(pl.col("orders") - 5 * last), by="store")


def in_arms(arms, guardrails=7, stores=1):
    """The treated rows are dealt out to the arms, so there are `arms` comparisons per store."""
    frame = shop(guardrails, rows=max(6_000, 1_200 * stores), slow=3, treated=arms / (arms + 1))
    row = pl.int_range(pl.len())
    frame = frame.with_columns(a=pl.col("a") * (1 + row % arms), store=row // arms % stores)
    options = {"by": "store"} if stores > 1 else {}
    return report(frame, 1, control=0, treated=list(range(1, arms + 1)), **options)


def lost_rows():
    frame = shop()
    return frame.filter(~pl.col("a") | (pl.col("browser") != "legacy") | (pl.col("age") < 40))


STUDIES = {
    "ship": (lambda: report(shop(7)), "ship"),
    "ship with exceptions": (lambda: report(shop(7, slow=2)), "ship_except"),
    "hold": (lambda: report(shop(7, gain=-1)), "hold"),
    "hold for more rows": (lambda: report(shop(slow=2), 0.1, {"min_share": 0.1}), "hold"),
    "only groups are open": (lambda: report(shop(), 0.15, {"min_share": 0.1}), "open"),
    "no margin": (lambda: report(shop(), 0), "open"),
    "sample ratio mismatch": (lambda: report(lost_rows()), "withheld"),
    "doubts": (lambda: report(shop(7, slow=2, treated=0.47, missing=0.004), 1), "ship_except"),
    "observational": (lambda: report(shop(), randomized=False), "ship"),
    "clusters": (
        lambda: report(
            shop()
            .with_row_index("user")
            .with_columns(pl.col("user").floordiv(10) * 2 + pl.col("a")),
            0.01,
            cluster="user",
        ),
        "open",
    ),
    "a ratio": (
        lambda: report(shop(), "90%", outcomes=["orders", Ratio("age", "orders")]),
        "ship",
    ),
    "thirty metrics": (lambda: report(shop(29, rows=2_000, slow=3), 1), "ship_except"),
    "two arms": (lambda: in_arms(2), "ship_except"),
    "three arms": (lambda: in_arms(3), "ship_except"),
    "two arms in 24 groups": (lambda: in_arms(2, 0, 24), "ship"),
    "three groups": (lambda: in_groups(3), "hold"),
    "eight groups": (lambda: in_groups(8), "hold"),
    "forty groups": (lambda: in_groups(40), "hold"),
}


@pytest.mark.parametrize("name", STUDIES)
def test_it_holds_no_code_and_under_600_words(name):
    make, decision = STUDIES[name]
    decisions, page = make()
    assert decision in decisions
    text = Screen(page).text
    assert len(text.split()) < 600
    assert not CODE.findall(text)
    assert "Next: " in text or len(decisions) > 8


def test_eight_metrics_each_have_a_row_with_the_goal_first():
    _, page = report(shop(7, slow=2))
    text = Screen(page).text
    assert re.findall(r"(\w+) (Goal|Guardrail) ", text) == [
        ("orders", "Goal"),
        *((f"m{number}", "Guardrail") for number in range(7)),
    ]
    assert re.findall(r"(m\d) Guardrail(?:(?!Guardrail).)* Harmed group left out", text) == ["m6"]
    order = [
        "Ship, except where browser is legacy",
        "Next: roll the change out",
        "Average change",
        "Harm was found where browser is legacy",
        "of the other rows or more loses more than the margin",
        "Evidence for each metric",
    ]
    assert sorted(order, key=text.index) == order


def test_the_table_of_an_exception_describes_the_rows_that_would_get_the_change():
    frame = shop(slow=2)
    shipped = frame.filter(pl.col("browser") != "legacy")
    text = Screen(report(frame, covariates=["browser"])[1]).text
    means = re.search(r"m0 Guardrail (\S+) (\S+)", text).groups()
    expected = [shipped.filter(a=arm)["m0"].mean() for arm in (False, True)]
    assert list(map(float, means)) == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize(
    ("gain", "result"),
    [(0.5, "Improves within margin"), (0, "No gain shown within margin"), (-1, "Harm found")],
)
def test_the_goal_is_said_to_improve_only_if_that_is_shown(gain, result):
    text = Screen(report(shop(gain=gain))[1]).text
    assert result in text.partition("orders Goal")[2].partition("m0 Guardrail")[0]


def test_what_is_folded_first_is_what_needs_no_attention():
    _, page = STUDIES["thirty metrics"][0]()
    text = Screen(page).text
    shown = re.findall(r"(\w+) (?:Goal|Guardrail) ", text)
    assert shown[:2] == ["orders", "m28"]
    assert f"{30 - len(shown)} more of the metrics: guardrails that are within" in text
    assert all(f">m{number} <" in page for number in range(29))
    text = Screen(in_groups(40)[1]).text
    assert re.search(r"store: \d+ \w+", text)[0] == "store: 39 Hold"


@pytest.mark.parametrize("arms", [2, 3])
def test_each_arm_names_the_metric_that_it_harms(arms):
    text = Screen(in_arms(arms)[1]).text
    assert text.count("as 'm6' gets worse there") == arms


@pytest.mark.parametrize(
    ("options", "is_counted"),
    [({}, True), ({"weights": "age"}, False), ({"policy": pl.col("age") > 40}, False)],
)
def test_events_are_counted_only_beside_a_mean_that_is_their_rate(options, is_counted):
    frame = shop(0).with_columns(pl.col("orders") > 2)
    counts = frame.filter("a").select(pl.col("orders").sum(), pl.len()).row(0)
    text = Screen(report(frame, 0.1, **options)[1]).text
    assert ("{:,} of {:,}".format(*counts) in text) == is_counted


def test_a_fault_is_named_on_the_screen_and_its_fix_is_kept_for_the_analyst():
    _, page = report(lost_rows())
    assert "sample ratio mismatch" in Screen(page).text
    assert "Improves" not in Screen(page).text
    assert "weights=" in page.partition("For the analyst")[2]


@pytest.mark.parametrize("name", ["ship with exceptions", "doubts", "two arms"])
def test_eight_metrics_print_on_at_most_three_sheets(name, tmp_path):
    if not (browser := shutil.which("chromium")):
        pytest.skip("Printing needs chromium on the PATH.")
    (tmp_path / "page.html").write_text(STUDIES[name][0]()[1], "utf-8")
    flags = ["headless", "disable-gpu", "no-first-run", "disable-background-networking"]
    flags += ["disable-component-update", "disable-sync", "disable-quic"]
    flags += [f"user-data-dir={tmp_path / 'profile'}", f"print-to-pdf={tmp_path / 'page.pdf'}"]
    # Chromium does not start as root without this.
    flags += ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *(f"--{flag}" for flag in flags), (tmp_path / "page.html").as_uri()]
    subprocess.run(command, check=True, capture_output=True, timeout=120)
    assert 1 <= len(re.findall(rb"/Type /Page\b", (tmp_path / "page.pdf").read_bytes())) <= 3
