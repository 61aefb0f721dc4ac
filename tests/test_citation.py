"""Checks that the citation file describes the current release."""

import re
from pathlib import Path

import tecvar_frames

CITATION = Path(__file__).resolve().parents[1] / "CITATION.cff"


def test_the_citation_states_the_version_of_the_package():
    versions = re.findall(r"^version: (\S+)$", CITATION.read_text("utf-8"), re.M)
    assert versions == [tecvar_frames.__version__]
