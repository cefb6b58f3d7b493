"""Linear algebra that is safe to trace: its values, its derivatives, and that all traced code uses it."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from anglejax import core
from anglejax._runtime import cholesky, eigh, inverse, log_determinant, solve

pytestmark = pytest.mark.usefixtures("x64")
ROOTS = np.random.default_rng(0).normal(size=(2, 3, 4, 4))


def square(roots):
    return roots @ roots.mT + np.eye(4)


def from_spectrum(roots):
    values, vectors = eigh(square(roots))
    return vectors / values[..., None, :] @ vectors.mT


FUNCTIONS = {
    "solve": lambda roots: solve(roots + 4 * np.eye(4), roots[..., :2] ** 2),
    "inverse": lambda roots: inverse(roots + 4 * np.eye(4)),
    "log_determinant": lambda roots: log_determinant(roots + 4 * np.eye(4)),
    "cholesky": lambda roots: cholesky(square(roots)),
    "eigh": from_spectrum,
}


def stacks_given_to_lapack(function, *arguments):
    """For each call of LAPACK in the program, the number of matrices that it is given."""
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cpu",)).as_text()
    shapes = re.findall(r"custom_call @lapack.*? : \(tensor<([\dx]+)x[a-z]", text)
    return [int(np.prod([int(length) for length in shape.split("x")[:-2]])) for shape in shapes]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_are_numpys_and_derivatives_match_finite_differences(name):
    function = jax.jit(jax.vmap(FUNCTIONS[name]))
    np.testing.assert_allclose(function(ROOTS), FUNCTIONS[name](ROOTS), atol=1e-12)
    check_grads(function, (ROOTS,), order=1)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_lapack_gets_one_matrix_at_a_time_in_second_derivatives_too(name):
    hessians = jax.vmap(jax.hessian(lambda roots: FUNCTIONS[name](roots).sum()))
    assert set(stacks_given_to_lapack(hessians, ROOTS)) == {1}


def test_the_search_of_a_program_sees_a_stack():
    assert set(stacks_given_to_lapack(jax.vmap(jnp.linalg.inv), ROOTS)) == {6}


@pytest.mark.parametrize(("t", "unranked"), [(14, "unknown"), (70, "gaps")])
def test_no_density_gives_lapack_a_stack(t, unranked):
    gradients = jax.vmap(jax.grad(lambda eta, ranks: core.log_prob(ranks, eta, unranked=unranked).sum()))
    assert set(stacks_given_to_lapack(gradients, np.zeros((2, 3, t)), np.ones((2, 3, t)))) == {1}


def test_the_table_of_pairs_gives_lapack_no_stack():
    assert set(stacks_given_to_lapack(jax.grad(lambda eta: core.pair_logits(eta).sum()), np.zeros((3, 14)))) == {1}
