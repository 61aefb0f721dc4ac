"""Where a fit or a report can be written, and who may read it meanwhile."""

import bz2
import errno
import gzip
import io
import itertools
import lzma
import os
import stat
import tarfile
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from http.client import IncompleteRead
from types import SimpleNamespace

import fsspec
import pytest

import tecvar_frames
from tecvar_frames import TecvarError
from tecvar_frames.core import files
from tests.support.inputs import fit

on_posix = pytest.mark.skipif(
    os.name != "posix", reason="Only POSIX has these permissions and paths."
)


@pytest.fixture(scope="module")
def fitted(frame):
    return fit(frame)


def assert_loads(source, fitted):
    assert tecvar_frames.load(source).scores().equals(fitted.scores())


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.fixture
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@on_posix
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664], ids=oct)
def test_a_draft_is_never_more_open_than_the_file_it_replaces(tmp_path, usual_umask, mode):
    path = tmp_path / "fit.tecvar"
    path.touch()
    path.chmod(mode)
    with files.written_whole(path):
        [draft] = set(tmp_path.iterdir()) - {path}
        assert not mode_of(draft) & ~mode
    assert mode_of(path) == mode


@on_posix
def test_a_new_file_follows_the_umask(fitted, tmp_path, usual_umask):
    assert mode_of(fitted.save(tmp_path / "fit.tecvar")) == 0o644


@on_posix
@pytest.mark.parametrize("may_chown", [True, False])
def test_a_groups_permissions_do_not_pass_to_another(fitted, tmp_path, monkeypatch, may_chown):
    def refuse(*_):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    path = fitted.save(tmp_path / "fit.tecvar")
    own = path.stat().st_gid
    other = next((group for group in os.getgroups() if group != own), own + 1)
    try:
        os.chown(path, -1, other)
    except OSError:
        pytest.skip("This user has only one group.")
    path.chmod(0o640)
    if not may_chown:
        monkeypatch.setattr(os, "chown", refuse)
    fitted.save(path)
    assert (path.stat().st_gid, mode_of(path)) == ((other, 0o640) if may_chown else (own, 0o600))


def test_a_volume_without_permissions_or_sync(fitted, tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.ENOTSUP, "Operation not supported")

    path = fitted.save(tmp_path / "fit.tecvar")
    monkeypatch.setattr(os, "chmod", refuse)
    monkeypatch.setattr(os, "fsync", refuse)
    assert_loads(fitted.save(path), fitted)


@pytest.mark.parametrize("scheme", ["memory", "file"])
def test_through_fsspec(fitted, tmp_path, scheme):
    url = f"{scheme}://{tmp_path.as_posix()}/fit"
    with fsspec.open(url, "wb") as file:
        assert fitted.save(file) is file
    with fsspec.open(url, "rb") as file:
        assert_loads(file, fitted)
    with fsspec.open(url, "wb") as file:
        assert fitted.report(file) is file
    with fsspec.open(url, "rb") as file:
        assert file.read() == fitted.report(tmp_path / "page.html").read_bytes()


class InOrderOnly(io.BytesIO):
    """As on a mounted volume, a seek succeeds and the write after it fails."""

    def write(self, content):
        if self.tell() != len(self.getvalue()):
            raise OSError(errno.EOPNOTSUPP, "Operation not supported")
        return super().write(content)


def test_a_save_never_goes_back(fitted):
    assert_loads(fitted.save(InOrderOnly()), fitted)


class Trickle(io.RawIOBase):
    received = b""

    def writable(self):
        return True

    def write(self, content):
        self.received += bytes(content[:1_000])
        return min(len(content), 1_000)


def test_streams_that_do_little(fitted):
    sent = fitted.save(Trickle())
    assert not sent.closed
    assert_loads(SimpleNamespace(read=io.BytesIO(sent.received).read), fitted)


def test_a_path_that_can_write_itself_is_still_a_path(fitted, tmpdir):
    fitted.save(tmpdir / "fit.tecvar")
    assert_loads(tmpdir / "fit.tecvar", fitted)


@contextmanager
def piped(content):
    reading, writing = os.pipe()

    def send():
        with suppress(BrokenPipeError), open(writing, "wb") as file:
            file.write(content)

    with ThreadPoolExecutor(1) as pool, open(reading, "rb") as file:
        pool.submit(send)
        yield file


@pytest.mark.parametrize("library", [gzip, bz2, lzma])
def test_a_compressed_file_from_a_pipe(fitted, library):
    packed = library.compress(fitted.save(io.BytesIO()).getvalue())
    with piped(packed) as pipe, library.open(pipe) as file:
        assert_loads(file, fitted)
    cut_short = pytest.raises(TecvarError, match=r"cut short.*connection")
    with piped(packed[:-1_000]) as pipe, library.open(pipe) as file, cut_short:
        tecvar_frames.load(file)


@on_posix
def test_a_path_that_names_a_pipe(fitted):
    with piped(fitted.save(io.BytesIO()).getvalue()) as pipe:
        assert_loads(f"/dev/fd/{pipe.fileno()}", fitted)


def test_a_member_of_an_archive_from_a_pipe(fitted, tmp_path):
    with tarfile.open(tmp_path / "fits.tar", "w") as archive:
        archive.add(fitted.save(tmp_path / "fit"), "fit")
    content = (tmp_path / "fits.tar").read_bytes()
    with piped(content) as pipe, tarfile.open(fileobj=pipe, mode="r|") as archive:
        assert_loads(archive.extractfile(archive.next()), fitted)


@pytest.mark.parametrize("base", [io.BytesIO, gzip.GzipFile], ids=["in place", "copied"])
@pytest.mark.parametrize(
    "error",
    [ConnectionResetError(), OSError("The peer left."), IncompleteRead(b"")],
    ids=["reset", "without a number", "not the system's"],
)
def test_a_lost_connection_is_not_called_damage_at_any_read(fitted, base, error):
    class Dropping(base):
        def read(self, size=-1):
            if next(reads) == failing:
                raise error
            return super().read(size)

    def opened():
        if base is io.BytesIO:
            return Dropping(content)
        return Dropping(fileobj=io.BytesIO(gzip.compress(content)))

    content, reads, failing = fitted.save(io.BytesIO()).getvalue(), itertools.count(), None
    tecvar_frames.load(opened())
    for failing in range(next(reads)):  # noqa: B007
        reads = itertools.count()
        with pytest.raises(type(error)):
            tecvar_frames.load(opened())


def test_what_cannot_be_used_says_why(fitted, tmp_path):
    path = fitted.save(tmp_path / "fit.tecvar")
    closed = io.BytesIO()
    closed.close()
    with tempfile.NamedTemporaryFile("w+") as text:
        for call in (fitted.save, fitted.report, tecvar_frames.load):
            for target, message in [
                ("s3://bucket/fit.tecvar", r"is a URL.*fsspec\.open"),
                (closed, "closed"),
                (text, "for text"),
                (io.StringIO(), "for text"),
                (fsspec.open("memory://unopened", "wb"), "is open with mode"),
                (path.read_bytes(), r"^path must name a file.{0,150}$"),
            ]:
                with pytest.raises(TecvarError, match=message):
                    call(target)
    with path.open("rb") as file, pytest.raises(TecvarError, match=r"not writable.*'wb'"):
        fitted.save(file)
    with path.open("ab") as file, pytest.raises(TecvarError, match=r"not readable.*'rb'"):
        tecvar_frames.load(file)
