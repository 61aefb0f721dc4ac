"""What a call leaves of the process's shared state."""

import io
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
import sklearn
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from tests.support.inputs import assert_same, bounds, fit
from tests.support.sources import KINDS


def run(script):
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    assert "Exception in thread" not in done.stderr, done.stderr
    return done.stdout


def test_lazy_calls_that_fill_polars_pool_do_not_wait_for_each_other():
    script = """
import polars as pl, tecvar_frames
frame = tecvar_frames.simulate(120_000).frame.lazy()
options = {"randomized": True, "learner": "linear", "alphas": 1, "bounds": "upper"}
calls = [frame.tecvar.cvar_bounds("a", "y", seed=seed, **options) for seed in range(4)]
print(len(pl.collect_all(calls, engine="in-memory")), pl.concat(calls).collect().n_unique())
"""
    assert run(script).split() == ["4", "4"]


def test_a_thread_that_outlives_the_main_one_gets_the_same_results():
    script = """
import threading, tecvar_frames
from tests.support.inputs import bounds
from tests.support.sources import KINDS, to_dask
frame = tecvar_frames.simulate(30_000).frame
expected = bounds(frame)["estimate"].to_numpy()
sources = [convert(frame) for convert in (*KINDS.values(), to_dask)]
def work():
    threading.main_thread().join()
    for source in sources:
        print(abs(bounds(source)["estimate"].to_numpy() - expected).max() < 1e-6)
threading.Thread(target=work).start()
"""
    assert run(script).split() == ["True"] * (len(KINDS) + 1)


def test_the_first_call_may_come_after_the_main_thread_has_ended():
    """What the package imports only when it is needed must still import."""
    script = """
import io, threading, tecvar_frames
class Mean:
    def fit(self, x, y): self.mean = y.mean(); return self
    def predict(self, x): return [self.mean] * len(x)
def work():
    threading.main_thread().join()
    frame = tecvar_frames.simulate(30_000).frame
    fit = tecvar_frames.fit(frame, "a", "y", randomized=True, progress=True)
    fit.report(io.BytesIO())
    print(tecvar_frames.load(fit.save(io.BytesIO())).verdict()["verdict"].item())
    print(tecvar_frames.fit(frame, "a", "y", randomized=True, learner=Mean()).scores().height)
threading.Thread(target=work).start()
"""
    assert run(script).split() == ["harm", "30000"]


class UsesTheGlobalGenerator:
    def fit(self, x, y):
        self.slopes = np.array([np.random.normal() for _ in range(2_000)])[-x.shape[1] :]  # noqa: NPY002
        return self

    def predict(self, x):
        return x @ self.slopes


@pytest.mark.parametrize("learner", [UsesTheGlobalGenerator(), ExtraTreesRegressor(3)])
def test_threads_change_neither_the_results_nor_the_global_generator(frame, learner):
    def call(seed):
        return bounds(frame, cate_learner=learner, seed=seed)

    state = np.random.get_state()[1].copy()  # noqa: NPY002
    with ThreadPoolExecutor(4) as pool:
        together = pl.concat(pool.map(call, range(8)))
    assert_same(together, pl.concat(map(call, range(8))))
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


def test_scikit_learns_configuration_reaches_a_lazy_call(frame):
    seen = []

    class Watching(Ridge):
        def fit(self, x, y):
            seen.append(sklearn.get_config()["working_memory"])
            return super().fit(x, y)

    with sklearn.config_context(working_memory=77):
        bounds(frame.lazy(), learner=Watching())
    assert set(seen) == {77}


def test_weights_follow_metadata_routing(frame):
    weighted = frame.with_columns(w=pl.col("x0").exp())
    expected = bounds(weighted, weights="w", learner=make_pipeline(StandardScaler(), Ridge()))
    with sklearn.config_context(enable_metadata_routing=True):
        routed = make_pipeline(
            StandardScaler().set_fit_request(sample_weight=False),
            Ridge().set_fit_request(sample_weight=True),
        )
        assert_same(bounds(weighted.lazy(), weights="w", learner=routed), expected)


def test_the_import_hook_beside_an_old_finder_and_another_thread():
    script = """
import sys, threading, warnings
warnings.simplefilter("ignore")
class Old:
    def find_module(self, name, path=None): return None
sys.meta_path.append(Old())
import polars
loader = threading.Thread(target=lambda: __import__("pandas"))
loader.start()
while "pandas" not in sys.modules: pass
import tecvar_frames
loader.join()
import pandas, dask.dataframe as dd
print(pandas.DataFrame().tecvar.fit.__name__, dd.DataFrame.tecvar.__name__)
"""
    assert run(script).split() == ["fit", "TecvarAccessor"]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="Only a fork can hang.")
def test_a_forked_worker_gets_an_error_and_does_not_hang():
    script = """
import multiprocessing, warnings, tecvar_frames
from tecvar_frames.core import forking
warnings.simplefilter("ignore")
forking._PATIENCE_SECONDS = 0.5
frame = tecvar_frames.simulate(2_000).frame
def work(_=None):
    try:
        return frame.tecvar.cvar_bounds("a", "y", randomized=True, learner="linear").height
    except tecvar_frames.TecvarError as error:
        return str(error)
work()
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply(work))
"""
    assert "spawn" in run(script)


def test_the_folds_of_clusters_are_the_same_in_every_version_of_polars():
    """CI runs this under the oldest and the newest, so a fixed value compares the two."""
    row = np.arange(120)
    frame = pl.DataFrame({"school": [f"s{i // 4}" for i in row], "a": row // 4 % 2, "y": row % 7})
    folds = fit(frame, cluster="school").scores()["fold"].gather_every(4)
    assert "".join(map(str, folds)) == "220333014434203411132142001042"


def test_a_notebook_gets_one_output_for_all_the_progress(frame, monkeypatch):
    outputs, updates, stderr = [], [], io.StringIO()

    def display(content, **_):
        outputs.append(content)
        return SimpleNamespace(update=lambda content, **_: updates.append(content))

    shell = SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=True))
    monkeypatch.setitem(sys.modules, "IPython", shell)
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
    monkeypatch.setattr(sys, "stderr", stderr)
    fit(frame, by="region", progress=True)
    assert len(outputs) == 1
    assert len(updates) > 2
    assert (updates[-1], stderr.getvalue()) == ({}, "")
