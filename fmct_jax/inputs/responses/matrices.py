"""Matrices from columns, row by row or as one triangle, and their shrinkage."""

import math
from collections.abc import Hashable, Sequence
from itertools import compress

import numpy as np
from jaxtyping import Float

from fmct_jax._runtime.checks import check_fraction
from fmct_jax.inputs import suspect_values
from fmct_jax.inputs.account import Account, listing
from fmct_jax.inputs.responses.alignment import ResponseArray
from fmct_jax.inputs.responses.triangles import from_triangles, placed_by_name


def read_matrices(
    response: ResponseArray,
    covariances: bool,
    form: str | None,
    shrinkage: float | None,
    account: Account,
) -> ResponseArray:
    """From triangles, from rows of m² entries, or as they are."""
    if form in ("triangle", "lower_triangle"):
        response.check_complete()
        response = from_triangles(response, form != "triangle", covariances, account)
    response = placed_by_name(response)
    values, nodes = response.values, response.names if response.values.ndim == 3 else None
    if values.ndim < 3:
        entries = values[0].size
        side = math.isqrt(entries)
        if side * side != entries and covariances:
            raise ValueError(
                f"the response has {entries} columns, which is not a square matrix. Give every "
                "entry, row by row, and no other column; or one triangle, with form 'triangle'"
            )
        values = values.reshape(len(values), side if side * side == entries else 1, -1)
    square = values.ndim == 3 and values.shape[1] == values.shape[2] > 1
    if square:
        values, nodes = _without_unmeasured_nodes(
            response._replace(values=values, names=nodes), account
        )
        values = values if covariances else _without_fisher_diagonal(values, account)
        response = response._replace(values=values, names=nodes)
        _check_diagonal(response, covariances)
    response.check_complete()
    if shrinkage is not None and square:
        check_fraction("shrinkage", shrinkage)
        suspect_values.shrinkage_across_units(values[response.present], shrinkage, account)
        account.recode("the response", [f"the matrices were shrunk by {shrinkage}"])
        values = shrunk(values, shrinkage)
    return response._replace(values=values, names=nodes)


def shrunk(matrices: Float[np.ndarray, "n m m"], share: float) -> Float[np.ndarray, "n m m"]:
    """(1 − s) S + s (tr S / m) I, the target of Ledoit and Wolf (2004)."""
    level = np.einsum("nii->n", matrices)[:, None, None] / matrices.shape[1]
    return (1 - share) * matrices + share * level * np.eye(matrices.shape[1])


def _without_fisher_diagonal(matrices: Float[np.ndarray, "n m m"], account: Account) -> np.ndarray:
    """Fisher's z of 1 is infinite or left empty, or is that of 1 less a few roundings."""
    diagonal, present = np.einsum("nii->ni", matrices), ~np.isnan(matrices).all((1, 2))
    with np.errstate(all="ignore"):
        roundings = (
            2 / (np.exp(2 * diagonal[present]) + 1) * np.array([2.0**53, 2**24])[:, None, None]
        )
        whole = (np.abs(roundings - roundings.round()) < 0.002 * roundings) & (roundings < 64)
    if not (whole.any(0) | ~np.isfinite(diagonal[present])).all():
        return matrices
    account.recode("the response", ["the diagonal, empty or Fisher's z of 1, was set to 0"])
    return np.where(np.eye(matrices.shape[1], dtype=bool) & present[:, None, None], 0, matrices)


def _without_unmeasured_nodes(
    response: ResponseArray, account: Account
) -> tuple[Float[np.ndarray, "n m m"], Sequence[Hashable] | None]:
    """A region outside the mask has an empty row and column in every matrix."""
    values, nodes = response.values, response.names
    measured = ~np.isnan(values).all(0) & ~np.eye(values.shape[1], dtype=bool)
    kept = (measured | measured.T).any(0)
    if kept.all() or kept.sum() < 2:
        return values, nodes
    lost = list(compress(range(len(kept)) if nodes is None else nodes, ~kept))
    account.remark(f"Nodes that are empty in every matrix were left out: {listing(lost)}.")
    # The others keep their numbers.
    return values[:, kept][:, :, kept], list(compress(nodes or range(len(kept)), kept))


def _check_diagonal(response: ResponseArray, definite: bool) -> None:
    """Connectivity matrices often come with it blanked, or with Fisher's z of 1."""
    diagonal = np.einsum("nii->ni", response.values)
    remedy = (
        "If these are correlations, set the diagonal to 1, after undoing any Fisher z with tanh; "
        "or set it to 0 and use space 'frobenius'"
    )
    blank = response.present & ~np.isfinite(diagonal).any(1)
    response.refuse(blank, f"has an infinite or empty diagonal. {remedy}")
    zero = definite & (diagonal == 0).all(1) & (response.values != 0).any((1, 2))
    response.refuse(zero, f"has a zero diagonal, so it is not positive definite. {remedy}")
