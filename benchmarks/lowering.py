"""What predicts a program's cost on a GPU, counted without one.

    python benchmarks/lowering.py [--only default,paper]

The cases are those of `accelerator.py`. XLA's tuner compiles candidates for each distinct matrix
product. Steps are the turns of all loops, each of which launches its kernels anew. A loop whose
length depends on the data counts as one turn, and a condition as its longer branch.
"""

import argparse
import re
from functools import partial

import jax
from jax.extend.core import Jaxpr, jaxprs_in_params

from accelerator import CASES
from fmct_jax._runtime import mapping


def steps(program: Jaxpr) -> int:
    total = 0
    for equation in program.eqns:
        name, parameters = equation.primitive.name, equation.params
        inner = [steps(part) for part in jaxprs_in_params(parameters)]
        if name == mapping.NAME:
            forms = [atom.aval for atom in equation.invars]
            total += steps(jax.make_jaxpr(partial(mapping.in_batches, **parameters))(*forms).jaxpr)
        elif parameters.get("branches_platforms"):
            total += inner[-1]  # the default, which is every platform but the CPU
        elif name in ("scan", "while"):
            total += parameters.get("length", 1) * (1 + sum(inner))
        else:
            total += max(inner, default=0)
    return total


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", help="names of cases, separated by commas")
    only = parser.parse_args().only
    print("| test | rows | replications | operations | distinct products | steps |")
    print("| --- " * 6 + "|")
    for case in (case for case in CASES if not only or case.name in only.split(",")):
        traced = case.trace()
        module = traced.lower(lowering_platforms=("cuda",)).as_text()
        products = set(re.findall(r"stablehlo\.dot_general \S+ \S+ (.*)", module))
        counts = module.count(" = stablehlo."), len(products), steps(traced.jaxpr.jaxpr)
        cells = [case.name, *(f"{count:,}" for count in (case.rows, case.replications, *counts))]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
