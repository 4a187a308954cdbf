"""Pickles name public paths. Those that name the private modules of a release still load."""

import sys
from types import ModuleType
from typing import Any

from truncax._matrices.pattern import Pattern

# Where the first release kept what its pickles can name.
_FORMER_HOMES = {
    "_chunks": ["sample_chunks"],
    "_coupling": [],
    "_coupling.pattern": ["Pattern"],
    "_explain": ["explain"],
    "_mass": [],
    "_mass.interface": ["log_mass", "log_prob"],
    "_methods": ["CFTP", "Tilting"],
    "_problem": [],
    "_problem.sparse_precision": ["SparsePrecision"],
    "_problem.target": ["TruncatedNormal"],
    "_sample": ["Info", "sample", "sample_with_info"],
    "_status": ["SamplingError", "Status"],
}


def publish(namespace: dict[str, Any]) -> None:
    """Make a public module the home of everything that it exports."""
    for name in namespace["__all__"]:
        namespace[name].__module__ = namespace["__name__"]


def keep_former_homes(namespace: dict[str, Any]) -> None:
    objects = namespace | {"Pattern": Pattern}
    for path, names in _FORMER_HOMES.items():
        module = sys.modules.setdefault(f"truncax.{path}", ModuleType(f"truncax.{path}"))
        vars(module).update({name: objects[name] for name in names})
