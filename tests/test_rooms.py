"""Imports point downwards and form no cycle, as `docs/architecture.md` lays them out."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

import truncax

SOURCE = Path(truncax.__file__).parent
FLOORS = {
    "_numerics": 0,
    "_runtime": 1,
    "_matrices": 2,
    "_targets": 3,
    "_methods": 4,
    "_gradients": 5,
    "_estimates": 5,
    "_verbs": 6,
}
TOP = 7  # `paper`, NumPyro and the package itself
FILES = {
    ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in SOURCE.rglob("*.py")
}


def imports_of(text):
    """Every module of ours that is named, also inside functions and for type checking."""
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in FILES)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "Imports are absolute."
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                if whole in FILES or node.module in FILES:
                    yield whole if whole in FILES else node.module


IMPORTS = {module: set(imports_of(path.read_text())) for module, path in FILES.items()}


def room_of(module):
    return [*module.split("."), ""][1]


def test_no_import_points_upwards_or_sideways():
    assert {room_of(module) for module in FILES} >= set(FLOORS)
    wrong = [
        (module, imported)
        for module, own in IMPORTS.items()
        for imported in own
        if room_of(module) in FLOORS
        and room_of(imported) != room_of(module)
        and FLOORS.get(room_of(imported), TOP) >= FLOORS[room_of(module)]
    ]
    assert not wrong


def test_there_is_no_cycle():
    assert "truncax._methods.engine" in IMPORTS["truncax._verbs.eager"]
    graphlib.TopologicalSorter(IMPORTS).prepare()  # Raises on a cycle.


@pytest.mark.parametrize("module", ["choice", "engine", "traced"])
def test_the_engine_names_no_method(module):
    folders = [path.parent.name for path in (SOURCE / "_methods").glob("*/method.py")]
    assert len(folders) >= 2
    assert not [i for i in IMPORTS[f"truncax._methods.{module}"] if set(i.split(".")) & {*folders}]


def test_unstable_parts_of_jax_are_imported_late_and_in_one_place_each():
    pattern = r"^( *)(?:from|import) jax\.(_src|experimental|extend|interpreters)\b"
    uses = {
        (part, module, bool(indent))
        for module, path in FILES.items()
        for indent, part in re.findall(pattern, path.read_text(), re.MULTILINE)
    }
    assert uses == {
        ("experimental", "truncax._runtime.devices", True),
        ("extend", "truncax._runtime.primitives", True),
        ("interpreters", "truncax._runtime.primitives", True),
    }
