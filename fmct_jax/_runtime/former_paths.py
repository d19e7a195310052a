"""Where released versions kept the classes in a pickled report, so that such a report still opens.

`pickle` imports each class's module by name. These stand-ins answer to the former names, and load
nothing until a class is asked of them.
"""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

# For each former module, its classes' present modules and names.
_MOVED: dict[str, dict[str, tuple[str, str]]] = {
    "analysis.report": {
        "PlotData": ("report.findings", "PlotData"),
        "Report": ("report.report", "Report"),
    },
    "effects": {},
    "effects.linear": {"LinearFit": ("analysis.effects.linear", "LinearModel")},
    "study": {},
    "study.build": {"Study": ("inputs.study", "Study")},
}


def register() -> None:
    for former, classes in _MOVED.items():
        module = ModuleType(f"fmct_jax.{former}")
        vars(module).update(__getattr__=partial(_find, classes), __path__=[])
        sys.modules[module.__name__] = module


def _find(classes: dict[str, tuple[str, str]], name: str) -> Any:
    if name not in classes:
        raise AttributeError(name)
    module, present = classes[name]
    return getattr(import_module(f"fmct_jax.{module}"), present)
