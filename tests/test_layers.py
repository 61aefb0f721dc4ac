"""The order of the stages. Imports inside functions count too."""

import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).resolve().parents[1] / "tecvar_frames"
LOWEST_FIRST = [
    "core",
    "sources",
    "parsing",
    "columns",
    "features",
    "rules",
    "inference",
    "learners",
    "crossfit",
    "bounds",
    "comparison",
    "search",
    "checks",
    "study",
    "questions",
    "harm",
    "decision",
    "planning",
    "new_rows",
    "storage",
    "report",
    "api",
]


def import_graph(package):
    """Each module, as "folder.file", with the modules of the package that it imports."""
    paths = {f"{path.parent.name}.{path.stem}": path for path in package.glob("*/*.py")}
    graph = {}
    for module, path in paths.items():
        names = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                assert node.module != package.name, f"{module} imports the top level"
                names |= {node.module, *(f"{node.module}.{item.name}" for item in node.names)}
            elif isinstance(node, ast.Import):
                names |= {item.name for item in node.names}
        graph[module] = {name.removeprefix(f"{package.name}.") for name in names} & set(paths)
    return graph


def upward(graph):
    def height(module):
        return LOWEST_FIRST.index(module.split(".")[0])

    return [(user, used) for user in graph for used in graph[user] if height(used) > height(user)]


def test_nothing_is_loose_and_every_stage_has_its_tests():
    assert [path.name for path in PACKAGE.glob("*.py")] == ["__init__.py"]
    assert {path.parent.name for path in PACKAGE.glob("*/*.py")} == set(LOWEST_FIRST)
    assert all(any((Path(__file__).parent / stage).glob("test_*.py")) for stage in LOWEST_FIRST)


def test_a_stage_imports_only_those_below_it():
    assert upward(import_graph(PACKAGE)) == []


def test_no_files_import_each_other_in_a_circle():
    graph = import_graph(PACKAGE)
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


def test_an_import_inside_a_function_is_seen(tmp_path):
    for name, code in {
        "core/low": "def f():\n    from pkg.api import high",
        "api/high": "import pkg.core.low",
    }.items():
        (tmp_path / "pkg" / name).parent.mkdir(parents=True)
        (tmp_path / "pkg" / f"{name}.py").write_text(code)
    graph = import_graph(tmp_path / "pkg")
    assert upward(graph) == [("core.low", "api.high")]
    with pytest.raises(CycleError):
        TopologicalSorter(graph).prepare()
