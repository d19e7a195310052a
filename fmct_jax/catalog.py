"""The methods and the spaces that have names. The command's help reads this, so it needs no JAX."""

from collections.abc import Mapping
from pkgutil import resolve_name
from typing import Any

METHODS = {
    "orthogonal": "methods.orthogonal.method:Orthogonal",
    "centered": "methods.kcmd:Centered",
    "paper": "methods.kcmd:Paper",
    "permanova": "methods.permutation.method:Permanova",
}
SPACES = {
    "euclidean": "spaces.flat:Euclidean",
    "wasserstein": "spaces.flat:Wasserstein",
    "curve": "spaces.curves:Curve",
    "cosine": "spaces.sphere:Cosine",
    "log_cholesky": "spaces.spd:LogCholesky",
    "log_euclidean": "spaces.spd:LogEuclidean",
    "sphere": "spaces.sphere:Sphere",
    "frobenius": "spaces.flat:Frobenius",
    "composition": "spaces.sphere:Composition",
    "precomputed": "spaces.custom:Precomputed",
    "bray_curtis": "spaces.abundance:BrayCurtis",
    "jaccard": "spaces.abundance:Jaccard",
    "aitchison": "spaces.abundance:Aitchison",
    "affine_invariant": "spaces.curved_spd:AffineInvariant",
    "bures_wasserstein": "spaces.curved_spd:BuresWasserstein",
    "sliced_wasserstein": "spaces.sliced:SlicedWasserstein",
    "unifrac": "spaces.unifrac:Unweighted",
    "weighted_unifrac": "spaces.unifrac:Weighted",
}


def instances(classes: Mapping[str, str]) -> dict[str, Any]:
    """Each with its defaults."""
    return {name: resolve_name(f"fmct_jax.{path}")() for name, path in classes.items()}
