import gc
import os
import shutil
import tempfile
from importlib.metadata import version

import pytest

# The tests spend their time compiling, so they compile without optimization and share the results.
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):  # an unknown flag is fatal
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # they only serve profilers
_OWNS_CACHE = "JAX_COMPILATION_CACHE_DIR" not in os.environ
if _OWNS_CACHE:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="fmct-tests-")
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
gc.set_threshold(100_000)  # tracing makes millions of objects that live on


def pytest_configure():
    from hypothesis import settings

    settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True)
    settings.load_profile("quick")


# The tests of the pure layer, which must hold under JAX's strictest settings.
_PURE = (
    "methods/",
    "nuisance/",
    "spaces/",
    "test_frechet",
    "test_gradients",
    "test_parts",
    "test_selection",
)


@pytest.fixture(autouse=True)
def strict_promotion(request):
    import jax

    if not request.node.nodeid.removeprefix("tests/").startswith(_PURE):
        yield
        return
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def pytest_unconfigure():
    if _OWNS_CACHE:
        shutil.rmtree(os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)
