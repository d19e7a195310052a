"""How to test: the method and its options, checked and with the method's defaults filled in."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import jax
from jax.sharding import Mesh

from fmct_jax import catalog
from fmct_jax._runtime.checks import check_choice, check_count, check_object
from fmct_jax._runtime.stand_ins import watched
from fmct_jax.bootstrap import MULTIPLIERS
from fmct_jax.methods.problem import STATIC, Fitting
from fmct_jax.methods.protocol import Method
from fmct_jax.nuisance import resolve_learner
from fmct_jax.transforms import resolve_family

METHODS: dict[str, Method] = catalog.instances(catalog.METHODS)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Options:
    method: Method
    fitting: Fitting
    batch_size: int | None = field(default=None, metadata=STATIC)
    mesh: Mesh | None = field(default=None, metadata=STATIC)

    @classmethod
    def of(
        cls,
        method: str | Method,
        *,
        nuisance: Any = None,
        transforms: Any = None,
        num_bootstrap: int | None = None,
        multipliers: str | None = None,
        block_length: int | None = None,
        batch_size: int | None = None,
        mesh: Mesh | None = None,
        fitted_outside: bool = False,
    ) -> "Options":
        """With `fitted_outside`, the residuals are brought, and there is no learner."""
        method = resolve_method(method)
        given = {"nuisance": nuisance, "transforms": transforms, "multipliers": multipliers}
        check_taken(method, **given, block_length=block_length, residuals=fitted_outside or None)
        chosen = with_defaults(method, **given, num_bootstrap=num_bootstrap)
        if "multipliers" in method.takes:
            check_choice("multipliers", chosen["multipliers"], MULTIPLIERS)
        if mesh is not None and not isinstance(mesh, Mesh):
            raise ValueError(f"mesh must be a jax.sharding.Mesh; got {mesh!r}")
        learns = chosen["nuisance"] is not None and not fitted_outside
        fitting = Fitting(
            learner=resolve_learner(chosen["nuisance"]) if learns else None,
            family=None if chosen["transforms"] is None else resolve_family(chosen["transforms"]),
            num_bootstrap=check_count("num_bootstrap", chosen["num_bootstrap"], 19),
            multipliers=chosen["multipliers"],
            block_length=None
            if block_length is None
            else check_count("block_length", block_length),
        )
        batch_size = None if batch_size is None else check_count("batch_size", batch_size)
        return cls(method, fitting, batch_size, mesh)

    def fitting_with(self, **changes: Any) -> "Options":
        return dataclasses.replace(self, fitting=dataclasses.replace(self.fitting, **changes))

    @property
    def may_permute(self) -> bool:
        """Whether a small study would be permuted: no option needs a large sample."""
        given = self.fitting.learner, self.fitting.family, self.fitting.block_length
        return self.method.permutes_small_studies() and all(each is None for each in given)


def resolve_method(method: str | Method) -> Method:
    if isinstance(method, str):
        check_choice("method", method, METHODS)
        return METHODS[method]
    check_object("method", method, ("test",), METHODS, is_pytree=True)
    if (own := watched(method, Method)) is not method:
        return own
    # One of ours can hold the user's function, such as a kernel.
    return jax.tree.map(lambda leaf: watched(leaf) if callable(leaf) else leaf, method)


def with_defaults(method: Method, **given: Any) -> dict[str, Any]:
    defaults = {**Method.defaults, **method.defaults}
    return {name: defaults[name] if value is None else value for name, value in given.items()}


def check_taken(method: Method, **given: Any) -> None:
    """An option that a method would ignore could leave its p-values too small."""
    for name, value in given.items():
        if value is not None and name not in method.takes:
            raise ValueError(
                f"method {method.name!r} does not take {name}, so omit {name}, or use the default "
                "method"
            )


def as_given(method: str | Method) -> str | Method:
    """The name, if that means the same."""
    named = (
        name for name, each in METHODS.items() if type(each) is type(method) and each == method
    )
    return next(named, method)


def label_of(method: str | Method) -> str:
    """Its name, or its class with the fields that differ from their defaults."""
    if isinstance(given := as_given(method), str):
        return given
    changed = []
    fields: Any = dataclasses.fields(method) if dataclasses.is_dataclass(method) else ()
    for each in fields:
        value = getattr(method, each.name)
        if isinstance(value, int | float | str | tuple) or hasattr(value, "__name__"):
            shown = getattr(value, "__name__", repr(value))
            changed += [f"{each.name}={shown}"] * (value != each.default)
    return type(method).__name__ + (f"({', '.join(changed)})" if changed else "")
