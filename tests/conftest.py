import os
import warnings
from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, settings
from matplotlib import pyplot

from tecvar_frames import TecvarWarning
from tests.support.inputs import bounds, trial
from tests.support.sources import KINDS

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
