"""Every public function explains itself, has an example that runs, and is in the reference."""

import doctest
import importlib
import inspect
import json
import pkgutil
import re

import jax
import numpy as np
import pandas as pd
import pytest

import fmct_jax as fmct
import surface
from helpers import ROOT

MODULES = (*surface.MODULES, "integrations.sklearn", "integrations.causal_learn")


def offered():
    """By the shortest path to each."""
    found = {}
    for module in [fmct, *(importlib.import_module(f"fmct_jax.{name}") for name in MODULES)]:
        for name in module.__all__:
            if callable(value := getattr(module, name)):
                found.setdefault(value, f"{module.__name__}.{name}")
    return {path: value for value, path in found.items()}


OFFERED = offered()
# A record is described field by field.
FUNCTIONS = {
    path: value
    for path, value in OFFERED.items()
    if not hasattr(value, "_fields") and value is not fmct.methods.Response
} | {
    f"fmct_jax.{report.__name__}.{name}": method
    for report in (fmct.Report, fmct.ManyReport)
    for name, method in inspect.getmembers(report, inspect.isroutine)
    if not name.startswith("_")
}
# Users make no reports, statuses or bare protocols, and the default's constants have comments.
NOT_CALLED = fmct.Report, fmct.ManyReport, fmct.Status, fmct.methods.Orthogonal
NOT_CALLED += fmct.methods.Method, fmct.nuisance.Learner, fmct.spaces.Space


@pytest.mark.parametrize("path", FUNCTIONS)
def test_it_explains_its_arguments_and_result_with_an_example(path):
    function = FUNCTIONS[path]
    text, signature = inspect.getdoc(function), inspect.signature(function)
    assert re.search(r"^Examples:\n(    .*\n+)*?    >>> ", text, re.MULTILINE)
    if function in NOT_CALLED:
        return
    section = re.search(r"^Args:\n((?:    .*\n)+)", text, re.MULTILINE)
    explained = re.findall(r"^    \**(\w+): \S", section[1], re.MULTILINE) if section else []
    assert explained == [name for name in signature.parameters if name != "self"]
    assert inspect.isclass(function) or signature.return_annotation is None or "\nReturns:" in text


def test_the_reference_has_every_public_name():
    text = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.md"))
    assert set(re.findall(r"^::: (\S+)", text, re.MULTILINE)) == set(OFFERED)
    members = {path.split(".")[-1] for path in FUNCTIONS.keys() - OFFERED.keys()}
    assert len(members) > 10 and members <= set(re.findall(r"\w+", text))


@pytest.mark.slow
def test_the_examples():
    # The examples of a report's methods go on from the class's own.
    given = {"fmct": fmct, "jax": jax, "jnp": jax.numpy, "np": np, "pd": pd, "json": json}
    for report in (fmct.Report, fmct.ManyReport):
        for example in doctest.DocTestParser().get_examples(report.__doc__):
            exec(example.source, given)
    given["__name__"] = "__main__"  # a class that an example defines is a user's
    found = [m.name for m in pkgutil.walk_packages(fmct.__path__, "fmct_jax.")]
    modules = [importlib.import_module(name) for name in found if not name.endswith("__main__")]
    results = [doctest.testmod(module, extraglobs=given) for module in modules]
    assert sum(result.attempted for result in results) > 80
    assert sum(result.failed for result in results) == 0
