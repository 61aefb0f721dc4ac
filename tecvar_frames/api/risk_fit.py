"""`RiskFit`: models fitted once, to be asked many questions, applied to new rows and saved."""

import io
import os
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import IO, Any, overload

from tecvar_frames.api.fit_content import Frame
from tecvar_frames.api.fit_decisions import DecisionMethods
from tecvar_frames.api.fit_new_rows import NewRowMethods
from tecvar_frames.api.fit_tables import TableMethods
from tecvar_frames.core import files, option_checks
from tecvar_frames.new_rows.prediction import CatePredictor
from tecvar_frames.report.display import Display, display
from tecvar_frames.storage.fits import read_fit, write_fit
from tecvar_frames.storage.scrubbing import scrubbed
from tecvar_frames.study.messages import warn_all


class RiskFit(DecisionMethods[Frame], TableMethods[Frame], NewRowMethods[Frame]):
    """A fitted study. Make one with `frame.tecvar.fit(...)` or `tecvar_frames.fit(...)`.

    Tables come back in the kind of frame that went in. In front of their own columns come the
    `by` columns, then `outcome` and `arm` where several were asked for.
    """

    @overload
    def save(self, path: str | os.PathLike[str], *, rows: bool = True) -> Path: ...
    @overload
    def save(self, path: IO[bytes], *, rows: bool = True) -> IO[bytes]: ...
    def save(
        self, path: str | os.PathLike[str] | IO[bytes], *, rows: bool = True
    ) -> Path | IO[bytes]:
        """Write one file for `tecvar_frames.load`, whole or not at all, and return its path.

        The file holds the rows in use, so that the loaded fit gives every answer. With
        `rows=False` it holds none, nor any label that fewer than 20 rows share, and can only
        `predict` and make rules. `path` may also be a binary file, such as one from
        `fsspec.open(url, "wb")`, which is returned still open.
        """
        target = files.writable_path(path, "checkout.tecvar")
        content = self._content
        if not option_checks.flag("rows", rows):
            content, warnings = scrubbed(content)
            warn_all(warnings)
        with files.written_whole(target) as file:
            write_fit(file, content)
        return target

    def __repr__(self) -> str:
        return self._shown.text()

    def _repr_html_(self) -> str:
        return self._shown.html()

    def __reduce__(self) -> tuple[Callable[[bytes], "RiskFit[Any]"], tuple[bytes]]:
        file = io.BytesIO()
        write_fit(file, self._content)
        return RiskFit._from_bytes, (file.getvalue(),)

    @classmethod
    def _from_bytes(cls, saved: bytes) -> "RiskFit[Any]":
        """Stored pickles name this method, so it keeps its name. They are trusted already."""
        return cls(read_fit(io.BytesIO(saved), "The pickled fit", trust=True))

    @cached_property
    def _shown(self) -> Display:
        if isinstance(self._content, CatePredictor):
            return Display(
                "This fit was saved without its rows, so it can only predict and make rules."
            )
        with self._working():
            return display(*self._content)
