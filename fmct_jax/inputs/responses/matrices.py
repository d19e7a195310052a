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
from fmct_jax.inputs.responses.triangles import from_triangles


def read_matrices(
    response: ResponseArray,
    covariances: bool,
    form: str | None,
    shrinkage: float | None,
    account: Account,
) -> ResponseArray:
    """From triangles, from rows of m² entries, or as they are.

    Shrinkage by s replaces S by (1 − s) S + s (tr S / m) I, the target of Ledoit and Wolf (2004).
    """
    if form is not None:
        response.check_complete()
        response = from_triangles(response, form != "triangle", covariances, account)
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
        response = response._replace(values=values)
        _check_diagonal(response, covariances)
    response.check_complete()
    if shrinkage is not None and square:
        check_fraction("shrinkage", shrinkage)
        suspect_values.shrinkage_across_units(values[response.present], shrinkage, account)
        account.recode("the response", [f"the matrices were shrunk by {shrinkage}"])
        level = np.einsum("nii->n", values)[:, None, None] / values.shape[1]
        values = (1 - shrinkage) * values + shrinkage * level * np.eye(values.shape[1])
    return response._replace(values=values, names=nodes)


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
