"""What mkdocstrings cannot read off the source, and a check that no public name is left out."""

import importlib
import inspect
import logging
from typing import Any

import griffe

import truncax

MODULES = ("truncax", "truncax.numpyro", "truncax.paper")
log = logging.getLogger("mkdocs.reference")


class PublicInterface(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: object) -> None:
        griffe.DataclassesExtension().on_package(pkg=pkg)  # Their signatures come too late.
        for module in map(importlib.import_module, MODULES):
            for name in module.__all__:
                entry = pkg.modules_collection[f"{module.__name__}.{name}"]
                if not entry.docstring:
                    log.warning(f"{entry.path} has no docstring, so the reference omits it.")
                if entry.is_function or "__init__" in entry.members:
                    function = entry if entry.is_function else entry["__init__"]
                    hide_private_names(function, getattr(module, name))
        for status in truncax.Status:
            text = f"Code {status.value}. {status.message}"
            pkg["Status"].final_target[status.name].docstring = griffe.Docstring(text)


def hide_private_names(function: Any, actual: Any) -> None:
    """Drop private keywords, and give each default as its value."""
    for parameter in list(function.parameters):
        if parameter.name.startswith("_"):
            del function.parameters[parameter.name]
        elif parameter.default is not None:
            parameter.default = repr(inspect.signature(actual).parameters[parameter.name].default)
