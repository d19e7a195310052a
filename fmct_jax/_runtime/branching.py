"""Branches that stay cheap under `vmap`, where `lax.cond` would compute both ways for all."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jaxtyping import Bool

from fmct_jax._math.arrays import for_numpy, is_numpy, standard_promotion
from fmct_jax._runtime.batching import map_batches

Branch = Callable[..., Any]


def mapped_by_device(function: Callable[..., Any], floats: int) -> Callable[..., Any]:
    """Its `vmap` is a loop on a CPU, and elsewhere runs in batches whose `floats` fit in memory."""

    def traced(*arguments: Any) -> Any:
        # It imports `jax.extend`, which a first answer should not wait for.
        from fmct_jax._runtime import mapping

        return mapping.call(function, floats, *arguments)

    return for_numpy(function)(traced)


def rare_cond(
    holds: Bool[Array, ""], then: Branch, otherwise: Branch, *operands: Any, share: float
) -> Any:
    """`lax.cond` for a costly `then`. Neither branch may close over a traced array.

    Under any number of `vmap`s, the items where it `holds` are gathered, and take `then` in batches
    of this `share` of all items. It is the share that is expected, and does not change the result.
    """
    if is_numpy(holds):
        return (then if holds else otherwise)(*operands)

    # These are traced again when a `vmap` meets them, under whatever settings hold then.
    @custom_vmap
    @standard_promotion()
    def one(holds: Bool[Array, ""], operands: Any) -> Any:
        return lax.cond(holds, then, otherwise, *operands)

    many = custom_vmap(partial(_gathered, then, otherwise, share))

    @one.def_vmap
    def mapped(count: int, is_batched: Any, *given: Any) -> tuple[Any, Any]:
        results = many(*_broadcast(count, is_batched, given))
        return results, jax.tree.map(lambda _: True, results)

    @many.def_vmap
    def mapped_again(count: int, is_batched: Any, *given: Any) -> tuple[Any, Any]:
        merged = jax.tree.map(lambda a: lax.collapse(a, 0, 2), _broadcast(count, is_batched, given))
        results = jax.tree.map(lambda a: a.reshape(count, -1, *a.shape[1:]), many(*merged))
        return results, jax.tree.map(lambda _: True, results)

    return one(holds, operands)


def _broadcast(count: int, is_batched: Any, given: tuple[Any, ...]) -> Any:
    def with_batch(batched: bool, leaf: Array) -> Array:
        return leaf if batched else lax.broadcast(leaf, (count,))

    return jax.tree.map(with_batch, tuple(is_batched), given)


@standard_promotion()
def _gathered(
    then: Branch, otherwise: Branch, share: float, holds: Bool[Array, " k"], operands: Any
) -> Any:
    """Places past the last item read zeros, and what they compute is dropped."""
    count, size = len(holds), math.ceil(len(holds) * share)
    places = jnp.flatnonzero(holds, size=count + -count % size, fill_value=count).reshape(-1, size)

    def take_batch(step: Array, results: Any) -> Any:
        picked = places[step]
        items = jax.tree.map(lambda a: a.at[picked].get(mode="fill", fill_value=0), operands)
        found = map_batches(lambda item: then(*item), items, size)
        return jax.tree.map(lambda old, new: old.at[picked].set(new, mode="drop"), results, found)

    steps = jnp.sum(places[:, 0] < count)
    return lax.fori_loop(0, steps, take_batch, jax.vmap(otherwise)(*operands))
