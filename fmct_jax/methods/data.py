"""The arrays of one call, and its hypotheses, checked."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, Shaped

from fmct_jax._math import ops
from fmct_jax._math.arrays import namespace
from fmct_jax._math.numerics import as_real, host_center
from fmct_jax._math.observed import EVERY_ROW, Observed
from fmct_jax.methods.problem import STATIC
from fmct_jax.spaces import Space


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Data:
    x: Float[Any, "n p"]
    y: Any
    """Responses, or their `Points`."""
    space: Space = field(metadata=STATIC)
    dimension: int = field(metadata=STATIC)
    x_unlabeled: Float[Any, "m p"] | None = None
    clusters: Int[Any, " n"] | None = None
    strata: Int[Any, " n"] | None = None
    time: Shaped[Any, " n *series"] | None = None
    observed: Observed = EVERY_ROW

    def checked(self) -> "Data":
        """With NumPy's values centered, renumbered or ranked, so that no cast merges them."""
        x, unlabeled = _predictors(self.x, self.x_unlabeled)
        n = len(x)
        if (rows := len(jax.tree.leaves(self.y)[0])) != n:
            raise ValueError(f"x has {n} rows but y has {rows}")
        if self.strata is not None and unlabeled is not None:
            raise ValueError("strata cannot be combined with x_unlabeled")
        clusters = None if self.clusters is None else _labels("clusters", self.clusters, n)
        strata = None if self.strata is None else _labels("strata", self.strata, n)
        time = None if self.time is None else _times(self.time, n)
        return Data(x, self.y, self.space, self.dimension, unlabeled, clusters, strata, time)

    def padded(self, n: int, m: int) -> "Data":
        """With `Points`: to n rows and m unlabeled ones, by copies that are not `observed`."""

        def filled(rows: Any, first: Any, size: int) -> Any:
            return xp.concatenate([rows, xp.repeat(first[:1], size - len(rows), axis=0)])

        xp, x = namespace(self.x, self.y), self.x
        extra = x[:0] if self.x_unlabeled is None else self.x_unlabeled
        present = np.concatenate([np.arange(n) < len(x), np.arange(m) < len(extra)])
        return replace(
            self,
            x=filled(x, x, n),
            y=jax.tree.map(lambda part: filled(part, part, n) if np.ndim(part) else part, self.y),
            x_unlabeled=filled(extra, x, m) if m else None,
            observed=Observed.of(xp.asarray(present)),
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Hypotheses:
    members: Int[Any, "h g"]
    """Padded with −1."""
    sizes: tuple[int, ...] = field(metadata=STATIC)
    residuals: Float[Any, "h n q"] | None = None

    @classmethod
    def of(cls, groups: Sequence[Sequence[int]], residuals: Any = None) -> "Hypotheses":
        width = max(map(len, groups))
        members = np.array([[*group, *[-1] * (width - len(group))] for group in groups], np.int32)
        return cls(members, tuple(map(len, groups)), residuals)


def resolve_hypotheses(coordinates: Any, groups: Any, p: int) -> tuple[tuple[int, ...], ...]:
    """The columns of each hypothesis, from whichever of the two options was given."""
    if coordinates is not None and groups is not None:
        raise ValueError("give coordinates or groups, not both: a group can be a single column")
    name = "coordinates" if groups is None else "groups"
    try:
        if groups is None:
            groups = [(j,) for j in (range(p) if coordinates is None else coordinates)]
        members = [np.asarray(list(group)) for group in groups]
    except (TypeError, ValueError):
        expected = "column numbers" if name == "coordinates" else "tuples of column numbers"
        raise ValueError(f"{name} must be a static sequence of {expected}") from None
    if not members:
        raise ValueError(f"{name} is empty")
    for group in members:
        if group.ndim != 1 or group.dtype.kind not in "iu" or group.min() < 0 or group.max() >= p:
            raise ValueError(f"{name} must hold integers from 0 to {p - 1}; got {group.tolist()}")
        if len(set(group.tolist())) < len(group):
            raise ValueError(f"the group {group.tolist()} repeats a column")
    return tuple(tuple(group.tolist()) for group in members)


def _predictors(x: Any, x_unlabeled: Any) -> tuple[Any, Any]:
    """Checked. NumPy input is centered in float64, before a cast can drop its last digits."""
    x = as_real("x", x)
    x = x[:, None] if x.ndim == 1 else x
    if x.ndim != 2 or 0 in x.shape:
        raise ValueError(f"x must have shape (n, p), with neither 0; got {x.shape}")
    if x_unlabeled is not None:
        x_unlabeled = as_real("x_unlabeled", x_unlabeled)
        x_unlabeled = x_unlabeled[:, None] if x_unlabeled.ndim == x.shape[1] == 1 else x_unlabeled
        if x_unlabeled.ndim != 2 or x_unlabeled.shape[1] != x.shape[1]:
            raise ValueError(
                f"x_unlabeled must have shape (m, {x.shape[1]}); got {x_unlabeled.shape}"
            )
        x_unlabeled = x_unlabeled if len(x_unlabeled) else None
    if isinstance(x, np.ndarray) and not isinstance(x_unlabeled, jax.Array):
        center = host_center(x)
        return x - center, None if x_unlabeled is None else x_unlabeled - center
    return x, x_unlabeled


def _labels(name: str, given: Any, n: int) -> Any:
    labels = given if isinstance(given, jax.Array) else np.asarray(given)
    if labels.shape != (n,) or not jnp.issubdtype(labels.dtype, jnp.integer):
        raise ValueError(
            f"{name} must be {n} integer labels; got {labels.dtype} of shape {labels.shape}"
        )
    # Renumbered here, since a cast to int32 could merge large labels.
    return np.unique(labels, return_inverse=True)[1] if isinstance(labels, np.ndarray) else labels


def _times(given: Any, n: int) -> Any:
    time = given if isinstance(given, jax.Array) else np.asarray(given)
    if time.shape not in [(n,), (n, 2)] or time.dtype.kind not in "iufMm":
        raise ValueError(
            f"time must be {n} numbers or dates, or have shape ({n}, 2); got {time.dtype} of shape "
            f"{time.shape}"
        )
    if isinstance(time, jax.Array):
        return time
    if np.isnan(time).any():
        raise ValueError("time must be known in every row")
    # Ranked here, since a cast to float32 would merge timestamps.
    return np.apply_along_axis(ops.renumber, 0, time)
