"""A temporary file that cannot be written is explained, whichever step needed it."""

import errno
import io
import os
import tempfile
from types import SimpleNamespace

import pytest

import tecvar_frames
from tecvar_frames import TecvarError
from tecvar_frames.columns import reading
from tecvar_frames.sources import dask_frames
from tests.support.inputs import bounds, fit, trial
from tests.support.sources import KINDS, to_dask

FRAME = trial(5_000)


@pytest.fixture(params=[errno.ENOENT, errno.ENOSPC], ids=["no folder", "full disk"])
def cause(request, monkeypatch, tmp_path, small_budget):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    if request.param == errno.ENOSPC:
        if not os.path.exists("/dev/full"):
            pytest.skip("This system has no device that is always full.")
        monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: open("/dev/full", "w+b"))  # noqa: SIM115
    return request.param


def assert_explained(cause, call):
    with pytest.raises(TecvarError, match=f"absent.*{os.strerror(cause)}.*TMPDIR") as caught:
        call()
    assert isinstance(caught.value, OSError)
    assert caught.value.errno == cause


@pytest.mark.parametrize("call", [fit, bounds])
@pytest.mark.parametrize("kind", ["lazy", "dataset", "reader", "duckdb"])
def test_a_long_stream(cause, kind, call):
    assert_explained(cause, lambda: call(KINDS[kind](FRAME)))


def test_the_partitions_of_a_dask_frame(cause, monkeypatch):
    monkeypatch.setattr(dask_frames, "_HELD_BYTES", 0)
    assert_explained(cause, lambda: fit(to_dask(FRAME)))


def test_loading_needs_one_only_for_a_large_fit(cause, monkeypatch):
    content = fit(FRAME).save(io.BytesIO()).getvalue()

    def stream():
        return SimpleNamespace(read=io.BytesIO(content).read)

    monkeypatch.setattr(reading, "MEMORY_BYTES", len(content) // 3)
    assert_explained(cause, lambda: tecvar_frames.load(io.BytesIO(content)))
    assert_explained(cause, lambda: tecvar_frames.load(stream()))
    monkeypatch.setattr(reading, "MEMORY_BYTES", len(content))
    assert tecvar_frames.load(stream()).scores().height == FRAME.height
