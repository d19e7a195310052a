import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fmct_jax as fmct
from fmct_jax._math.linalg import cholesky, eigh, orthonormalize
from fmct_jax.simulation import comparators
from helpers import KEY, ROOT, finish, start_python

ROOTS = np.random.default_rng(0).normal(size=(2, 3, 4, 9))
MATRICES = (ROOTS @ ROOTS.mT).astype("float32")


def test_factors_against_numpy():
    factor, inverse = jax.vmap(cholesky)(MATRICES)
    np.testing.assert_allclose(factor, np.linalg.cholesky(MATRICES), atol=1e-5)
    np.testing.assert_allclose(inverse, np.linalg.inv(factor), atol=1e-5)
    values, vectors = map(np.asarray, jax.vmap(eigh)(MATRICES))
    np.testing.assert_allclose(vectors * values[..., None, :] @ vectors.mT, MATRICES, atol=1e-4)


@pytest.mark.parametrize("size", [1, 64, 65])
@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
@pytest.mark.parametrize("xp", [np, jnp], ids=["numpy", "jax"])
def test_inverse_factors_of_any_size_and_scale(size, scale, xp):
    root = np.random.default_rng(size).normal(size=(size, 3 * size))
    matrix = scale * root @ root.T
    factor, inverse = map(np.asarray, cholesky(xp.asarray(matrix, "float32")))
    np.testing.assert_allclose(inverse @ np.linalg.cholesky(matrix), np.eye(size), atol=1e-5)
    np.testing.assert_allclose(inverse @ factor, np.eye(size), atol=1e-5)
    assert np.isnan(cholesky(xp.asarray(-matrix, "float32"))[1]).all()


def test_blocks_are_orthonormalized_apart():
    rows, blocks = ROOTS.reshape(-1, 9)[:7] / 5, np.array([0, 1, 1, 1, 2, 2, 2])
    found = orthonormalize(jnp.asarray(rows), blocks)
    for block in range(3):
        q, r = np.linalg.qr(rows[blocks == block].T)
        np.testing.assert_allclose(found[blocks == block], (q * np.sign(np.diag(r))).T, atol=1e-4)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (eigh, jnp.linalg.eigh),
        (cholesky, lambda a: (jnp.linalg.cholesky(a), jnp.linalg.inv(jnp.linalg.cholesky(a)))),
    ],
)
def test_gradients_against_jax(ours, theirs):
    def gradient(function):
        loss = jax.grad(lambda a: sum(jnp.cos(part).sum() for part in function(a)))
        return jax.jit(jax.vmap(loss))(MATRICES)

    np.testing.assert_allclose(gradient(ours), gradient(theirs), atol=2e-4)


def coordinate_test(**options):
    return lambda x, y: fmct.coordinate_test(KEY, x, y, **options)


@pytest.mark.parametrize(
    ("function", "shape"),
    [
        (coordinate_test(space="sphere", nuisance="lasso", groups=[[0, 1], [2, 3]]), (3,)),
        (coordinate_test(space="log_cholesky", method="centered"), (3, 3)),
        (lambda _, y: fmct.pairwise_distances(y, space="log_euclidean"), (3, 3)),
        (coordinate_test(space="affine_invariant", method="paper"), (3, 3)),
        (coordinate_test(space="bures_wasserstein", method="paper"), (3, 3)),
        (lambda x, y: fmct.frechet_regression(x, y, x, space="affine_invariant"), (3, 3)),
        (lambda x, y: fmct.frechet_regression(x, y, x, space="bures_wasserstein"), (3, 3)),
        (lambda x, y: comparators.knockoffs(KEY, x, y, 0.1), ()),
        (comparators.spline_score, ()),
        (lambda x, y: fmct.statistics.null_weights(y, x @ x.T), ()),
    ],
)
@pytest.mark.slow
def test_every_lapack_call_takes_one_matrix(function, shape):
    x, y = jnp.zeros((2, 30, 4)), jnp.zeros((2, 30, *shape))
    program = jax.export.export(jax.jit(jax.vmap(function)), platforms=["cpu"])(x, y).mlir_module()
    operands = re.findall(r"custom_call @lapack_.*?: \(tensor<([\dx]*)xf\d\d>", program)
    assert operands
    assert {operand.count("x") for operand in operands} == {1}


@pytest.mark.slow
def test_crowded_cores_do_not_hang():
    output = finish(
        start_python(ROOT / "tests" / "support" / "crowded_run.py", JAX_PLATFORMS="cpu")
    )
    assert output.split() == ["log_cholesky", "log_euclidean"]
