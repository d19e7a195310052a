"""Warnings on a method that does not suit its study."""

from collections.abc import Sequence

from fmct_jax.analysis.planning.views import Plan
from fmct_jax.analysis.procedure import Procedure
from fmct_jax.nuisance import MLP, Lasso
from fmct_jax.spaces.flat import FlatSpace


def method_cautions(procedure: Procedure, plans: Sequence[Plan]) -> list[str]:
    method, learner, cautions = procedure.method, procedure.options.fitting.learner, []
    if not method.leans_on_learner:
        return []
    if not isinstance(learner, Lasso):
        guarded = isinstance(learner, MLP) and not learner.plain
        when = "under nonlinear confounding" if guarded else "with this learner"
        cautions.append(
            f"Method {method.name!r} relies on the nuisance regression alone, and {when} its "
            "p-values can be too small. The default method also adjusts the response."
        )
    centered = [plan.study.space for plan in plans if plan.study.strata is not None]
    if centered and not isinstance(centered[0], FlatSpace):
        cautions.append(
            f"In this space, method {method.name!r} cannot take the strata's own effects out of "
            "its kernel, and so has little power. The default method can."
        )
    return cautions
