import ast
import tomllib
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = [door.parent for door in (ROOT / "sklearn_shrinkpolicy").rglob("*/__init__.py")]


def test_every_folder_has_a_guarded_door():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    contracts = settings["tool"]["importlinter"]["contracts"]
    guarded = {name for each in contracts for name in each.get("protected_modules", [])}
    public = [folder.name for folder in FOLDERS if not folder.name.startswith("_")]
    assert guarded == {f"sklearn_shrinkpolicy.{name}.*" for name in public}


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_bytes()) for path in (ROOT / "sklearn_shrinkpolicy").rglob("*.py"))
    classes = (node for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    counts = Counter(node.name.lstrip("_") for node in classes)
    assert [name for name, count in counts.items() if count > 1] == []


def imported_files(path):
    """Yield the package's files that one imports, wherever in it the statement stands."""
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.ImportFrom) and node.level:
            target = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            if not target.is_dir():
                yield target.with_suffix(".py")
                continue
            for alias in node.names:  # a module in the folder, or a name from its door
                module = target / f"{alias.name}.py"
                yield module if module.exists() else target / "__init__.py"


@pytest.mark.slow
def test_no_file_imports_itself_through_others():
    paths = list((ROOT / "sklearn_shrinkpolicy").rglob("*.py"))
    imports = {path: set(imported_files(path)) for path in paths}
    order = TopologicalSorter(imports).static_order()  # raises CycleError, which names the files
    assert set(order) == set(paths)
