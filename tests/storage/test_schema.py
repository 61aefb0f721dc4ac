"""The declared schema agrees with the code on one side, and with the frozen files on the other."""

import json
import zipfile
from collections import defaultdict
from dataclasses import MISSING, fields
from functools import cache
from pathlib import Path

import pytest

from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.crossfit.folds import FoldedRows
from tecvar_frames.crossfit.split import FittedSplit
from tecvar_frames.features.rows import Rows
from tecvar_frames.storage.container import VERSION
from tecvar_frames.storage.records import RECORDS
from tecvar_frames.storage.schema import SCHEMA, Added, names, restored, stored
from tecvar_frames.study.study import Comparison, Study

REFREEZE = f"python -m tests.storage.frozen save tests/storage/version_{VERSION}"
# By kind: its class, the fields that loading makes anew, and what is stored in their place.
BEHIND = {tag: (kind, "", "") for tag, kind in RECORDS.items()} | {
    "study": (
        Study,
        "result_kind export index findings on_cluster store progress",
        "results groups comparisons alarms",
    ),
    "comparison": (Comparison, "findings", "alarms"),
    "fitted": (FittedComparison, "options binary outcome_name most_pools _extended", "rows"),
    "split": (
        FittedSplit,
        "rows sample_rows sample_scores context trainer sample_is_all counts store shared "
        "_variances",
        "sample",
    ),
    "sample": (FoldedRows, "", "frame scores"),
    "rows": (Rows, "frame", ""),
}


def entry_for(field):
    default = field.default if field.default_factory is MISSING else field.default_factory()
    return f'Added("{field.name}", {"..." if default is MISSING else repr(default)})'


@pytest.mark.parametrize("kind", BEHIND)
def test_every_field_of_a_stored_class_is_declared(kind):
    stored_class, made_anew, in_their_place = BEHIND[kind]
    own = [field for field in fields(stored_class) if field.name not in made_anew.split()]
    assert kind in SCHEMA, f"Add {kind!r}: {[field.name for field in own]} to storage/schema.py."
    gone = set(names(kind)) - {field.name for field in own} - set(in_their_place.split())
    assert not gone, f"Users' files hold {gone}. Keep them in {stored_class.__name__}."
    new = [entry_for(field) for field in own if field.name not in names(kind)]
    assert not new, f"Add {', '.join(new)} to {kind!r} in storage/schema.py, and run: {REFREEZE}"


def as_dict(tagged):
    return dict(tagged["map"])


def records_in(value):
    if isinstance(value, dict):
        [(tag, body)] = value.items()
        if tag in RECORDS:
            yield tag, body
        yield from records_in(list(body.values()) if isinstance(body, dict) else body)
    elif isinstance(value, list):
        for item in value:
            yield from records_in(item)


def dictionaries_in(content):
    yield "study", (study := as_dict(content))
    results = as_dict(study["results"])
    yield "pandas_results" if results["kind"] == "pandas" else "results", results
    for comparison in map(as_dict, study["comparisons"]):
        yield "comparison", comparison
        if comparison["fitted"]:
            yield "fitted", (fitted := as_dict(comparison["fitted"]))
            yield "rows", as_dict(fitted["rows"]["parts"][0])
            yield "split", (split := as_dict(fitted["splits"][0]))
            yield "sample", as_dict(split["sample"]["parts"][0])


@cache
def frozen_fields(version):
    """By kind, the names of its fields in the files of one version."""
    found = defaultdict(set)
    for path in (Path(__file__).parent / f"version_{version}").glob("*.tecvar"):
        with zipfile.ZipFile(path) as archive:
            manifest = json.loads(archive.read("manifest.json"))
        assert manifest["version"] == version
        content = manifest["content"]
        dictionaries = dictionaries_in(content) if manifest["rows"] else []
        for kind, body in [*records_in(content), *dictionaries]:
            found[kind] |= set(body)
    return dict(found)


def test_the_newest_frozen_files_hold_every_kind_with_its_declared_fields():
    declared = {kind: set(names(kind)) for kind in SCHEMA}
    assert frozen_fields(VERSION) == declared, (
        f"Raise VERSION if {VERSION} has been released. Make sure that some fit in specimens.py "
        f"holds each kind, and run: {REFREEZE}"
    )


@pytest.mark.parametrize("version", range(1, VERSION))
def test_older_files_hold_what_the_schema_expects_of_them(version):
    for kind, held in frozen_fields(version).items():
        assert restored(kind, dict.fromkeys(held)).keys() == set(names(kind))


def test_an_added_field_is_filled_in_only_where_it_is_missing(monkeypatch):
    monkeypatch.setitem(SCHEMA, "constant", ["value", Added("notes", [])])
    restored("constant", {"value": 1})["notes"].append("of one record")
    assert restored("constant", {"value": 1}) == {"value": 1, "notes": []}
    assert restored("constant", {"value": 1, "notes": ["kept"]})["notes"] == ["kept"]


def test_a_field_is_neither_lost_nor_made_up_in_silence():
    with pytest.raises(AssertionError, match="extra"):
        stored("constant", {"value": 1, "extra": 2})
    with pytest.raises(ValueError, match="withholds"):
        restored("alarm", {"kind": "small", "text": ""})
