"""A kernel runs whatever becomes of Numba's cache."""

import errno
import importlib
import io
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from tecvar_frames.core.progress import Progress
from tecvar_frames.learners import compiling

SOURCE = """
from tecvar_frames.learners.compiling import compiled

@compiled
def doubled(number):
    return 2 * number
"""


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.fixture
def installed(tmp_path, monkeypatch):
    (tmp_path / "small_kernel.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)


def fresh_kernel():
    """As a new process would find it."""
    sys.modules.pop("small_kernel", None)
    return importlib.import_module("small_kernel").doubled


@pytest.mark.parametrize("name", ["code.zip", "code.zipped.egg", "code.whl"])
def test_a_zipped_install(tmp_path, monkeypatch, name):
    with zipfile.ZipFile(tmp_path / name, "w") as archive:
        archive.writestr("small_kernel.py", SOURCE)
    (tmp_path / "cache").write_text("A file, so that no folder can be made here.")
    monkeypatch.syspath_prepend(tmp_path / name)
    assert fresh_kernel()(2) == 4


def test_a_write_that_fails(installed, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", full)
    assert fresh_kernel()(2) == 4


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_truncated_cache_is_replaced(installed, tmp_path, suffix):
    fresh_kernel()(2)
    [path] = (tmp_path / "cache").rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[:40])
    assert fresh_kernel()(2) == 4
    healed = fresh_kernel()
    assert healed(2) == 4
    assert healed.stats.cache_hits


def test_an_upgrade_of_another_file_replaces_the_machine_code(tmp_path):
    script = """
import numpy as np
from tecvar_frames.search.table_kernel import add_rows
sums = np.zeros(8)
add_rows(np.zeros((4, 5), int), np.zeros((1, 1), np.uint8), 0, np.ones((1, 8)), sums)
print(sums[0], len(add_rows.stats.cache_hits))
"""

    def run():
        settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-c", script]
        return subprocess.check_output(command, cwd=tmp_path, env=settings, text=True).split()

    package = shutil.copytree(Path(compiling.__file__).parents[1], tmp_path / "tecvar_frames")
    assert [run(), run()] == [["4.0", "0"], ["4.0", "1"]]
    inlined = package / "learners" / "instructions.py"
    inlined.write_text(inlined.read_text().replace("builder.fadd", "builder.fsub"))
    assert run() == ["-4.0", "0"]


@pytest.mark.parametrize(
    ("terminal", "progress", "cached", "lines"),
    [
        (True, None, False, 1),
        (True, None, True, 0),
        (True, False, False, 0),
        (False, None, False, 0),
    ],
)
def test_the_wait_is_explained_once(installed, monkeypatch, terminal, progress, cached, lines):
    def compile_twice():
        kernel = fresh_kernel()
        return kernel(2), kernel(2.5)

    if cached:
        compile_twice()
    compiling._explain_the_wait.cache_clear()
    stderr = io.StringIO()
    stderr.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stderr)
    with Progress(progress).call():
        compile_twice()
    assert stderr.getvalue().count("Compiling") == stderr.getvalue().count("\n") == lines
