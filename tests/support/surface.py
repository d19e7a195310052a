"""The public surface as JSON. Run this file to print that of the installed package."""

import argparse
import enum
import inspect
import json
from importlib import import_module

import fmct_jax as fmct
from fmct_jax.cli.parser import build_parser

MODULES = (
    *("analysis", "bootstrap", "datasets", "kernels", "methods", "nuisance", "selection"),
    *("simulation", "spaces", "statistics", "transforms"),
)


def parameters(function):
    return [
        f"{'*' * (p.kind == p.KEYWORD_ONLY)}{p.name}"
        + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(function).parameters.values()
    ]


def names():
    found = {}
    for module in (fmct, *(import_module(f"fmct_jax.{name}") for name in MODULES)):
        for name in module.__all__:
            path, value = f"{module.__name__}.{name}", getattr(module, name)
            if isinstance(value, enum.EnumMeta):
                found |= {f"{path}.{member.name}": [str(member.value)] for member in value}
                continue
            found[path] = parameters(value) if callable(value) else []
            for member in dir(value) if inspect.isclass(value) else ():
                own = getattr(value, member)
                if not member.startswith("_") and not hasattr(tuple, member):
                    found[f"{path}.{member}"] = parameters(own) if inspect.isroutine(own) else []
            if hasattr(value, "_fields"):
                found[f"{path}._fields"] = list(value._fields)
    return found


def commands():
    (group,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return group.choices


def flags():
    return {
        f"{command} {flag}": [str(choice) for choice in action.choices or ()]
        for command, parser in commands().items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


if __name__ == "__main__":
    lines = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in (names() | flags()).items())
    print("{\n" + ",\n".join(lines) + "\n}")
