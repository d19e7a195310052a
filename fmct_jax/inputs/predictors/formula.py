"""The terms of a formula in R's notation. It is only ever parsed: nothing in it is evaluated."""

import math
import re
from collections.abc import Callable, Collection, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fmct_jax.inputs.cells.table import Table
from fmct_jax.inputs.predictors.columns import as_numbers
from fmct_jax.inputs.predictors.typed import name_of

FUNCTIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "abs": np.abs,
    "scale": lambda values: (values - np.nanmean(values)) / np.nanstd(values, ddof=1),
}
AS_FACTOR = ("C", "factor", "as.factor")
_QUOTED = r"`[^`]*`"
_CALL = re.compile(rf"{_QUOTED}|((?:(?<![\w.])[\w.]+\(\s*)+)({_QUOTED}|[\w.]+)((?:\s*\))+)")
_NAME = re.compile(rf"{_QUOTED}|%in%|[\w.]+")
_DOT = re.compile(r"(?<![\w.])\.(?![\w.])")
_MAX_LENGTH, _MAX_TERMS = 10_000, 100_000


class Variable(NamedTuple):
    name: Hashable
    """As the report shows it: `dose`, or `log(dose)`."""
    column: Hashable
    functions: tuple[str, ...] = ()
    """The innermost first."""

    @property
    def is_factor(self) -> bool:
        return any(function in AS_FACTOR for function in self.functions[:1])

    def values(self, table: pd.DataFrame) -> pd.Series:
        column = table[self.column]
        for function in self.functions:
            if function in AS_FACTOR:
                column = column.astype("category")
                continue
            if isinstance(column.dtype, pd.CategoricalDtype):
                raise ValueError(f"{self.name} needs numbers, but {self.column!r} holds categories")
            with np.errstate(all="ignore"):
                given = as_numbers(column)
                column = pd.Series(FUNCTIONS[function](given), column.index)
            if (lost := np.isfinite(given) & ~np.isfinite(column)).any():
                raise ValueError(
                    f"{self.name} is undefined in {lost.sum():,} of the rows, such as for "
                    f"{given[lost][0]:g}. Choose another function, such as log1p or sqrt"
                )
        return column


class Formula(NamedTuple):
    terms: list[tuple[Variable, ...]]
    """Single variables first, then pairs, and so on."""
    omitted: frozenset[frozenset[Hashable]]
    """The margins that `/` and `%in%` leave out on purpose, such as the b of `a / b`."""

    @property
    def variables(self) -> list[Variable]:
        return list(dict.fromkeys(variable for term in self.terms for variable in term))


def parse_formula(text: Any, x: Table, others: Sequence[int]) -> Formula:
    """`others` are the columns that a dot stands for."""
    if not isinstance(text, str) or len(text) > _MAX_LENGTH:
        raise ValueError(
            f"a formula is text of at most {_MAX_LENGTH:,} characters, such as 'a * b'"
        )
    calls: dict[str, tuple[str, tuple[str, ...]]] = {}
    quoted = _CALL.sub(lambda found: _quote_call(found, calls), text)
    bare = re.sub(_QUOTED, "v", quoted)
    _check_notation(bare, len(others))

    # Each variable gets one symbol, however it is spelled, so that `. - A` takes out the column a.
    known = [Variable(name_of(x, j), name_of(x, j)) for j in others]
    dotted = [f"v{k}" for k in range(len(known))]

    def symbol(found: re.Match[str]) -> str:
        if found[0] in (".", "%in%") or re.fullmatch(r"\d*\.?\d*", found[0]):
            return found[0]
        word = found[0].strip("`")
        column, functions = calls.get(word, (word, ()))
        name = name_of(x, *x.resolve([column], "the formula"))
        variable = Variable(word if functions else name, name, functions)
        same = (k for k, other in enumerate(known) if other[1:] == variable[1:])
        if (place := next(same, len(known))) == len(known):
            known.append(variable)
        return f" v{place} "

    def expand(notation: str) -> list[tuple[Variable, ...]]:
        return [tuple(known[int(v[1:])] for v in term) for term in _expand(notation, dotted)]

    def names(terms: list[tuple[Variable, ...]]) -> set[frozenset[Hashable]]:
        return {frozenset(variable.name for variable in term) for term in terms}

    symbols = _NAME.sub(symbol, quoted)
    # In R, `b %in% a` is the term a:b alone. To formulaic it is `a / b`, which has the margin a.
    if not (terms := expand(symbols.replace("%in%", ":"))):
        raise ValueError("the formula has no term")
    crossed = expand(re.sub("/|%in%", "*", symbols))
    omitted = names(crossed) - names(terms) - names(expand(symbols))
    return Formula(sorted(terms, key=len), frozenset(omitted))


def _quote_call(found: re.Match[str], calls: dict[str, tuple[str, tuple[str, ...]]]) -> str:
    """Make one name of an allowed call, so that the parser has no code to look at."""
    opening, column, closing = found.groups()
    functions = re.findall(r"[\w.]+", opening or "")
    spare = (closing or "").count(")") - len(functions)
    if not functions or spare < 0 or not set(functions) <= {*FUNCTIONS, *AS_FACTOR}:
        return found[0]
    name = f"{'('.join(functions)}({column.strip('`')}{')' * len(functions)}"
    calls[name] = column.strip("`"), tuple(reversed(functions))
    return f"`{name}`{')' * spare}"


def _check_notation(bare: str, dotted: int) -> None:
    """Refuse what R's notation has and we do not, by name. In `bare`, no name is quoted."""
    if bare.split("~")[0].strip() and "~" in bare:
        raise ValueError("a formula has no left side: the response is given apart")
    if "|" in bare or re.search(r"\b(Error|strata)\(", bare):
        raise ValueError("a formula has no random effects: name those columns in --units")
    if code := re.search(r"[\w.]+[(\[]|[{'\"]", bare):
        raise ValueError(
            f"a formula cannot run {code[0]!r}. It takes columns, and these functions of one "
            f"column: {', '.join(['C', *FUNCTIONS])}. Put an odd name between `backticks`"
        )
    if re.search(r"%in%\s*[(.]", bare):
        raise ValueError("after %in%, name the groups by one term, such as site:plot")
    if re.search(r"-\s*1(?![\w.])|(?<![\w.^])0(?![\w.])", bare):
        raise ValueError("a formula always has an intercept, so leave out '0' and '- 1'")
    # Expanding k crossed names makes 2ᵏ terms, so their number is bounded before that.
    for summand in _summands(bare.replace("**", "^")):
        names = len(re.findall(r"(?<![\w.^])[\w.]+", summand)) + dotted * len(_DOT.findall(summand))
        order = len(re.findall("[*:/%]", summand)) + 1
        power = math.prod(int(k[:4]) for k in re.findall(r"\^[\s(]*(\d+)", summand))
        if power * min(names, order * math.log2(names + 1)) > math.log2(_MAX_TERMS):
            raise ValueError("the formula has too many terms; name the interactions that you want")


def _summands(text: str) -> list[str]:
    """Split at each + and − outside brackets."""
    parts, depth = [""], 0
    for letter in text:
        depth += (letter in "([") - (letter in ")]")
        if letter in "+-" and not depth:
            parts.append("")
        else:
            parts[-1] += letter
    return parts


def _expand(text: str, dotted: Collection[str]) -> list[list[str]]:
    """Each term's variables, by formulaic's parser. The intercept is left out."""
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    context = {"__formulaic_variables_available__": list(dotted)}
    try:
        terms = DefaultFormulaParser().get_terms(text, context=context).root
    except (FormulaicError, SyntaxError, RecursionError, AttributeError, TypeError) as error:
        raise ValueError(f"the formula cannot be read: {str(error).splitlines()[0]}") from None
    words = []
    for term in (term for term in terms if str(term) != "1"):
        if odd := [part.expr for part in term.factors if part.eval_method.value != "lookup"]:
            raise ValueError(f"the formula holds {odd[0]!r}; put a column's name in `backticks`")
        words.append([part.expr for part in term.factors])
    return words
