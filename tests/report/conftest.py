import pytest

import tecvar_frames


@pytest.fixture(scope="session")
def trial():
    """A good average effect, with harm to about a quarter of people."""
    return tecvar_frames.simulate(4_000).frame


@pytest.fixture(scope="session")
def fit(trial):
    return trial.tecvar.fit("a", "y", randomized=True, learner="linear")


@pytest.fixture
def no_curves(monkeypatch):
    """Drawing takes most of a report's time."""
    monkeypatch.setattr("tecvar_frames.report.figures.svg", lambda *_, **__: b"")
