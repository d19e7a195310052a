"""What `analyze` is asked, and how it is to test. `inputs.request.Request` says how to read."""

from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from fmct_jax._runtime.checks import check_key
from fmct_jax.methods import Method
from fmct_jax.methods.options import Options


class Question(NamedTuple):
    """Which terms are tested, and at what error rate they are selected."""

    coordinates: Any
    groups: Any
    alpha: float
    rule: str


class Procedure(NamedTuple):
    seed: int | dict[str, Any]
    """In the form that a report stores."""
    options: Options
    regressor: Any
    """A scikit-learn model, in place of a learner."""
    independent: bool
    equalize: bool
    progress: bool

    @property
    def key(self) -> PRNGKeyArray:
        return key_of(self.seed)

    @property
    def method(self) -> Method:
        return self.options.method

    @property
    def draws(self) -> int:
        return self.options.fitting.num_bootstrap

    @property
    def block_length(self) -> int | None:
        return self.options.fitting.block_length

    @property
    def may_permute(self) -> bool:
        return self.options.may_permute and self.regressor is None

    def by(self, method: str) -> "Procedure":
        """For the same rows, with another method and its defaults."""
        options = Options.of(method, block_length=self.block_length)
        return self._replace(options=options, regressor=None, progress=False)

    def anywhere(self) -> "Procedure":
        """Without its devices, which a report may outlive."""
        return self._replace(options=replace(self.options, batch_size=None, mesh=None))


def seed_of(key: Any) -> int | dict[str, Any]:
    """From an integer, a key, or a report's own `seed`."""
    if isinstance(key, Integral) and not isinstance(key, bool):
        if not 0 <= int(key) < 2**32:
            raise ValueError(f"the seed must be from 0 to {2**32 - 1}; got {key}")
        return int(key)
    if isinstance(key, dict) and set(key) == {"impl", "data"}:
        return key
    check_key(key)
    words = np.asarray(jax.random.key_data(key)).tolist()
    return {"impl": str(jax.random.key_impl(key)), "data": words}


def key_of(seed: int | dict[str, Any]) -> PRNGKeyArray:
    if isinstance(seed, dict):
        words = jnp.array(seed["data"], np.uint32)
        return jax.random.wrap_key_data(words, impl=seed["impl"])
    # `jax.random.key` compiles, which would be a sixth of a small analysis.
    if jax.config.values["jax_default_prng_impl"] == "threefry2x32":
        return jax.random.wrap_key_data(jax.device_put(np.array([0, seed], np.uint32)))
    return jax.random.key(np.uint32(seed))
