"""Nuisance regressions of a predictor on the others: from predictors to residuals."""

import jax

from fmct_jax._runtime.checks import check_choice, check_object
from fmct_jax._runtime.stand_ins import watched
from fmct_jax.nuisance.crossfit import Learner
from fmct_jax.nuisance.lasso import Lasso
from fmct_jax.nuisance.mlp import MLP
from fmct_jax.nuisance.network import Network

__all__ = ["MLP", "Lasso", "Learner", "Network"]

LEARNERS: dict[str, Learner] = {"lasso": Lasso(), "mlp": MLP()}


def resolve_learner(nuisance: str | Learner) -> Learner:
    if isinstance(nuisance, str):
        check_choice("nuisance", nuisance, LEARNERS)
        return LEARNERS[nuisance]
    if hasattr(nuisance, "get_params"):
        raise ValueError(
            "a scikit-learn model cannot be compiled: give it to fmct.analyze as nuisance, or "
            "give its held-out residuals to coordinate_test as residuals"
        )
    check_object("nuisance", nuisance, ("fit", "predict"), LEARNERS, is_pytree=True)
    return watched(nuisance)


def trains_on_cpu(learner: Learner | None) -> bool:
    """There, a network on its own stays in cache, and stops without waiting for the others."""
    return isinstance(learner, MLP | Network) and jax.default_backend() == "cpu"
