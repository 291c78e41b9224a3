"""Programs rewritten entry by entry, against JAX's own evaluation of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from ioc_ppl._control.scalars import in_scalars

MATRIX, TABLE = np.arange(12.0).reshape(3, 4) % 3 - 1, np.arange(40_000.0).reshape(-1, 4) / 7
POINT = np.array([0.3, -0.7, 1.1, 0.2])

SUITABLE = {
    "arithmetic": lambda k, z: jnp.sin(z[0] * z[1]) / (2 + jnp.cos(z[2])) - jnp.exp(z[-1]) ** 1.5 + k * z**3,
    "products": lambda k, z: MATRIX.T @ jnp.tanh(MATRIX @ z) + z @ z,
    "batches": lambda k, z: jnp.einsum("bij,jb->ib", jnp.outer(z, z[:2]).reshape(2, 2, 2), z.reshape(2, 2) ** 2),
    "moves": lambda k, z: jnp.stack([z[::-1], jnp.roll(z, 1), jnp.pad(z[::2], (1, 1))]).T.sum(1) * z,
    "gaps": lambda k, z: lax.pad(z**2, 1.0, [(-1, 2, 1)]),
    "branches": lambda k, z: jnp.where(z > 0, z**2, -z) + jnp.maximum(z, 0.25) ** 3 + jnp.abs(z) * jax.nn.softplus(z),
    "tables": lambda k, z: (z - jnp.asarray(TABLE)[k]) ** 2 * jnp.interp(k, np.arange(4) * 2.0, POINT),
    "nothing": lambda k, z: z[:0],
}
UNSUITABLE = {
    "loop": lambda k, z: lax.fori_loop(0, 3, lambda _, z: jnp.sin(z), z),
    "solve": lambda k, z: jnp.linalg.solve(jnp.eye(4) + jnp.outer(z, z), z),
    "dense": lambda k, z: jnp.sin(TABLE[:300] @ z).sum(),
}


def derivatives(function):
    return lambda k, z: [function(k, z), jax.jacfwd(function, 1)(k, z), jax.hessian(function, 1)(k, z)]


@pytest.mark.parametrize("name", SUITABLE)
def test_values_and_derivatives_are_those_of_jax(name):
    function = derivatives(SUITABLE[name])
    scalars = in_scalars(jax.make_jaxpr(function)(3, POINT), fixed=1)
    for ours, theirs in zip(jax.jit(scalars)(1.0, 3, POINT), jax.jit(function)(3, POINT), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-13, strict=True)


@pytest.mark.parametrize("name", UNSUITABLE)
def test_other_programs_are_declined(name):
    assert in_scalars(jax.make_jaxpr(derivatives(UNSUITABLE[name]))(3, POINT), fixed=1) is None


def test_a_zero_hides_no_undefined_value():
    program = jax.make_jaxpr(lambda z: [0 * jnp.log(z), 0 * jnp.log(z)])(POINT)
    cancelled, exact = jax.jit(in_scalars(program, fixed=0, exact=1))(1.0, POINT)
    assert not cancelled.any()
    np.testing.assert_array_equal(np.isnan(exact), POINT < 0)
