import os
import warnings
from contextlib import ExitStack
from functools import cache
from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, settings
from matplotlib import pyplot

from tecvar_frames import TecvarWarning
from tecvar_frames.columns import reading
from tests.support import engines
from tests.support.inputs import bounds, trial
from tests.support.sources import KINDS, to_dask

DATA = Path(
    os.environ.get("TECVAR_DATA") or Path(__file__).resolve().parents[2] / "shared" / "data"
)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
matplotlib.use("agg")


def pytest_collection_modifyitems(items):
    """Start the long calibration tests first, so that no process is left to finish one alone."""
    items.sort(key=lambda item: item.get_closest_marker("calibration") is None)


@pytest.fixture(scope="session")
def data_file():
    """Gives the path of a real study's file, and skips the test where it is absent."""

    def find(name):
        if not (DATA / name).exists():
            pytest.skip(f"{name} is not in {DATA}. Set TECVAR_DATA: see docs/code.md.")
        return DATA / name

    return find


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


@pytest.fixture
def convert(kind):
    """Runs a test once per kind of source. Turns a Polars frame into that kind."""
    return KINDS[kind]


@pytest.fixture(scope="session")
def cluster_client():
    from distributed import Client, LocalCluster

    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture
def client(cluster_client):
    with cluster_client.as_current():
        yield cluster_client


@pytest.fixture
def small_budget(monkeypatch):
    """Shrinks the memory budget, so that a small stream is batched."""
    monkeypatch.setattr(reading, "MEMORY_BYTES", 300_000)
    monkeypatch.setattr(reading, "BATCH_BYTES", 200_000)
    monkeypatch.setattr(reading, "BATCH_ROWS", 1_500)


_ON_CLUSTER = [pytest.mark.xdist_group("dask"), pytest.mark.repeated_on_cluster]
_SCALES = ["batches", "dask", pytest.param("cluster", marks=_ON_CLUSTER)]


def _source(request):
    if request.param in KINDS:
        return KINDS[request.param]
    if request.param != "dask":
        request.getfixturevalue("small_budget" if request.param == "batches" else "client")
    return KINDS["lazy"] if request.param == "batches" else to_dask


@pytest.fixture(params=[*KINDS, *_SCALES])
def any_source(request):
    """As `convert`, and also in batches, on Dask and on a Dask cluster."""
    return _source(request)


@pytest.fixture(params=["polars", *_SCALES])
def any_scale(request):
    return _source(request)


@pytest.fixture(scope="session")
def start_engine():
    """Gives an engine by name, started when it is first asked for."""
    with ExitStack() as running:
        yield cache(lambda name: running.enter_context(engines.STARTERS[name]()))


@pytest.fixture(scope="session")
def frame():
    return trial()


@pytest.fixture(scope="session")
def clean(frame):
    """The result that every other spelling of `frame` must give."""
    with warnings.catch_warnings(action="ignore", category=TecvarWarning):
        return bounds(frame)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")
