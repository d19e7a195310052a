"""Sizes that `analyze` refuses, checked from shapes alone."""

import math
from typing import Any

from fmct_jax._runtime.memory import require_memory
from fmct_jax.inputs.cells.table import Table
from fmct_jax.methods import Method
from fmct_jax.methods.api import MIN_PERMUTED_ROWS

MIN_ROWS = MIN_PERMUTED_ROWS
MAX_ROWS = 2_000_000
MAX_COLUMNS = 5_000
MAX_KEY_COLUMNS = 8
# With `test`, a table may be as wide as a response: only the named columns count.
ANY_COLUMNS = 1_000_000
MAX_CELLS = 100_000_000
MAX_RESPONSE_CELLS = 1_000_000_000
MAX_QUADRATIC_ROWS = 100_000
MAX_BOOTSTRAP = 100_000
MAX_MULTIPLIERS = 1_000_000_000


def refuse_above(size: int, limit: int, what: str, remedy: str) -> None:
    if size > limit:
        raise ValueError(f"{size:,} {what} is above the limit of {limit:,}; {remedy}")


def shape_of(table: Any) -> tuple[int, ...]:
    if isinstance(table, Table):
        return len(table), len(table.data)
    if hasattr(table, "shape"):
        return tuple(table.shape)
    return (len(table),) if hasattr(table, "__len__") else ()


def check_predictor_size(rows: int, columns: int, response_cells: int = 0) -> None:
    refuse_above(rows, MAX_ROWS, "rows", "test a random sample of them")
    refuse_above(columns, MAX_COLUMNS, "predictor columns", "screen them first")
    refuse_above(rows * columns, MAX_CELLS, "predictor cells", "use fewer rows or columns")
    require_memory(
        study_bytes(rows, columns, response_cells),
        f"a study of {rows:,} rows",
        "use a random sample of the rows, fewer columns, or a larger machine",
    )


def study_bytes(rows: int, columns: int, response_cells: int) -> int:
    """The peak of `analyze` beyond its inputs, from `benchmarks/scale.py`.

    A test that needs more is refused when its size is known.
    """
    data = 300 * rows + 60 * rows * columns + 75 * response_cells
    return data + min(2 * data, 2**30)


def check_input_sizes(predictors: Any, response: Any, unlabeled: Any, spare: int) -> None:
    """`spare` columns of the predictors may be keys, the response, or dropped."""
    shape = shape_of(predictors)
    rows = sum(shape[:1]) + sum(shape_of(unlabeled)[:1])
    cells = math.prod(shape_of(response))
    refuse_above(cells, MAX_RESPONSE_CELLS, "response cells", "use fewer rows or a coarser grid")
    check_predictor_size(rows, max(math.prod(shape[1:]) - spare, 1), cells)


def check_method_size(n: int, method: Method, draws: int) -> None:
    refuse_above(draws, MAX_BOOTSTRAP, "bootstrap draws", "the default method has a tail formula")
    if method.needs_pairs:
        remedy = "the default method is linear in the number of rows"
        refuse_above(n, MAX_QUADRATIC_ROWS, f"rows for method {method.name!r}", remedy)
        refuse_above(n * draws, MAX_MULTIPLIERS, "rows times draws", "use fewer draws")
