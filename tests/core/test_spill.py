"""The spill file on systems whose `mmap` differs from Linux's."""

import errno
import mmap
import os
from contextlib import closing

import numpy as np
import pytest

from tecvar_frames.core import spill


@pytest.fixture
def store():
    with closing(spill.SpillStore()) as store:
        store.spill()
        yield store


@pytest.fixture
def windows_mmap(monkeypatch):
    """CPython on Windows seeks to the start of a file before it maps it."""
    real = mmap.mmap

    def rewinding(descriptor, *arguments, **options):
        os.lseek(descriptor, 0, os.SEEK_SET)
        return real(descriptor, *arguments, **options)

    monkeypatch.setattr(mmap, "mmap", rewinding)
    monkeypatch.setattr(spill, "_MAPPING_REWINDS", True)
    monkeypatch.setattr(spill, "_MAPPED_FROM_BYTES", 10_000)


def test_reads_between_mappings(store, windows_mmap):
    items = [np.full(size, number) for number, size in enumerate([5_000, *[300] * 20])]
    large, *small = [store.put(item) for item in items]
    for load, item in zip(small, items[1:], strict=True):
        np.testing.assert_array_equal(large(), items[0])
        np.testing.assert_array_equal(load(), item)


def test_no_mapping_while_another_thread_may_be_writing(store, windows_mmap, monkeypatch):
    rewinding, locked = mmap.mmap, []

    def watched(*arguments, **options):
        locked.append(store._lock.locked())
        return rewinding(*arguments, **options)

    monkeypatch.setattr(mmap, "mmap", watched)
    store.put(np.arange(5_000))()
    assert locked == [True]


def test_an_item_that_cannot_be_mapped_is_read(store, monkeypatch):
    """macOS allows a process 256 open files, and each mapping holds one."""

    def refuse(*_, **__):
        raise OSError(errno.EMFILE, "Too many open files")

    monkeypatch.setattr(mmap, "mmap", refuse)
    item = np.arange(500_000)
    np.testing.assert_array_equal(store.put(item)(), item)
