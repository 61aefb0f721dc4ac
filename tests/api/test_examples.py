import re
import runpy
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


@pytest.fixture
def run(monkeypatch, tmp_path, capfd):
    """Runs an example in an empty folder, and gives what it printed as one line."""

    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return " ".join(capfd.readouterr().out.split())

    return run


def number_after(label, text):
    return float(re.search(rf"{re.escape(label)} ?([-+][\d.]+)", text)[1])


def test_quickstart(run, tmp_path):
    text = run("quickstart.py", "--plot", "curve.png", "--report", "risk.html")
    # The difference between the arms' rates, give or take half a standard error.
    assert float(re.search(r"'collected' rises by ([\d.]+) points", text)[1]) == pytest.approx(
        45, abs=1.2
    )
    assert "ci_high" in text
    assert "Ship: the average 'collected' rises from" in text
    assert {path.name for path in tmp_path.iterdir()} == {"curve.png", "risk.html"}


def test_warehouse_excludes_the_harmed_in_the_database(run):
    text = run("warehouse.py")
    assert "device is mobile" in text
    shipped, excluded = (
        number_after(f"{group}: true effect", text) for group in ("Shipped", "Excluded")
    )
    # Everyone but the harmed gains 2, and they lose 4.
    assert shipped > 1.8
    assert excluded < -2


def test_rollout_excludes_the_harmed_from_another_process(run):
    text = run("rollout.py")
    assert "('harm'," in text
    # A sixth of the users lose 3.
    assert number_after("gains", text) == pytest.approx(0.5, abs=0.15)
    assert int(re.search(r"(\d+)% of the harmed", text)[1]) > 85


def test_the_daily_job_ends_in_a_rule_for_the_slow_browser(run):
    text = run("daily_job.py")
    assert "Ship, except where browser is legacy" in text
    assert "'order_value' is the sum of 'revenue' over the sum of 'orders'" in text
    assert text.endswith("Ships to: ['chrome', 'safari']")


def test_a_study_of_the_planned_size_is_shipped(run):
    text = run("plan_to_decision.py")
    assert "Ship: the average 'orders' rises from" in text
    assert "'order_value' is the sum of 'revenue' over the sum of 'orders'" in text


def test_observational(run):
    text = run("observational.py")
    # Adjusted estimates put the gain near 3.4 kg, with a standard error of 0.5; unadjusted, 2.5.
    assert float(re.search(r"average 'wt82_71' rises by ([\d.]+),", text)[1]) == pytest.approx(
        3.4, abs=0.5
    )
    assert "not declared randomized" in text


def test_case_study(run, data_file, tmp_path):
    text = run("case_study.py", data_file("behaghel.csv"), "--out", "images", "--shuffles", 1)
    images = {path.stem for path in (tmp_path / "images").glob("*.png")}
    assert images == {"cross-fitting", *(f"figure-{number}" for number in range(1, 8))}
    # The paper's figures, give or take what other outcome models and folds can move.
    assert number_after("Average effect:", text) == pytest.approx(0.0122, abs=0.005)
    shares = re.findall(r"largest harmed share: (\w+)", text)
    assert int(shares[0]) == pytest.approx(56, abs=6)
    assert re.search(r"Cross-fitted, ring [^A-Z]* share: none", text)
    assert re.search(r"In-sample, shuffled: harm at 25% in \d of 1", text)


def test_case_study_says_where_to_get_its_data(run, capfd):
    with pytest.raises(SystemExit):
        run("case_study.py", "absent.csv")
    assert "github.com/CausalML/TreatmentEffectRisk" in capfd.readouterr().err
