import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
FOLDERS = [door.parent for door in (ROOT / "sklearn_shrinkpolicy").rglob("*/__init__.py")]


def test_every_folder_has_a_guarded_door():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    contracts = settings["tool"]["importlinter"]["contracts"]
    guarded = {name for each in contracts for name in each.get("protected_modules", [])}
    public = [folder.name for folder in FOLDERS if not folder.name.startswith("_")]
    assert guarded == {f"sklearn_shrinkpolicy.{name}.*" for name in public}
