"""A problem's unknown constants as one vector of unconstrained numbers."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._control.problem import Problem, memo_of
from .._runtime import compiled


class PriorSummary(NamedTuple):
    """Where the priors put the unconstrained vector."""

    centre: np.ndarray
    spread: np.ndarray  # a robust standard deviation


def _pieces(problem: Problem) -> list[tuple[str, Any, Any, tuple[int, ...]]]:
    """Each parameter's name, prior, map from unconstrained values, and their shape."""
    if not problem.parameters:
        return []
    from numpyro.distributions import biject_to

    maps = {name: biject_to(prior.support) for name, prior in problem.parameters.items()}
    return [(name, p, maps[name], maps[name].inverse_shape(p.shape())) for name, p in problem.parameters.items()]


def free_names(problem: Problem) -> list[str]:
    """The parameter that each unconstrained number belongs to."""
    return [name for name, _, _, shape in _pieces(problem) for _ in range(math.prod(shape))]


def _split(problem: Problem, free: Array) -> list[Array]:
    shapes = [piece[3] for piece in _pieces(problem)]
    parts = jnp.split(free, np.cumsum([math.prod(shape) for shape in shapes], dtype=int))
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=False)]


def constrain(problem: Problem, free: Array) -> dict[str, Array]:
    """The parameters by name."""
    return {name: to(part) for (name, _, to, _), part in zip(_pieces(problem), _split(problem, free), strict=True)}


@compiled
def constrain_rows(problem: Problem, rows: Array) -> dict[str, Array]:
    """`constrain` for each row."""
    return jax.vmap(lambda free: constrain(problem, free))(rows)


def unconstrain(problem: Problem, values: dict[str, Any]) -> Array:
    """The inverse of `constrain`."""
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(to.inv(values[name])) for name, _, to, _ in _pieces(problem))])


@compiled
def unconstrain_rows(problem: Problem, values: dict[str, Array]) -> Array:
    """`unconstrain` for each entry of the values' first axis."""
    return jax.vmap(lambda row: unconstrain(problem, row))(values)


def log_prior(problem: Problem, free: Array) -> Array:
    """The log density of the unconstrained vector."""
    total = jnp.zeros(())
    for (_, prior, to, _), part in zip(_pieces(problem), _split(problem, free), strict=True):
        total += prior.log_prob(to(part)).sum() + to.log_abs_det_jacobian(part, to(part)).sum()
    return total


def support_bounds(prior: Any) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value of each entry."""
    support = getattr(prior.support, "base_constraint", prior.support)
    lower, upper = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    return np.full(prior.shape(), lower, dtype=float), np.full(prior.shape(), upper, dtype=float)


@compiled
def _prior_draws(problem: Problem) -> Array:
    columns = []
    for index, (_, prior, to, shape) in enumerate(_pieces(problem)):
        key = jax.random.key(index)
        try:
            draws = to.inv(prior.sample(key, (1000,)))
        except NotImplementedError:  # An improper prior has no draws.
            draws = 10 * jnp.linspace(-1, 1, 1000)[:, None] * jnp.ones(math.prod(shape))
        columns.append(draws.reshape(1000, -1))
    return jnp.hstack(columns)


def summarize(problem: Problem) -> PriorSummary:
    """The priors' medians and spreads."""
    if not problem.parameters:
        return PriorSummary(np.zeros(0), np.zeros(0))
    if summarize not in memo_of(problem):
        low, centre, high = np.quantile(np.asarray(_prior_draws(problem)), [0.159, 0.5, 0.841], axis=0)
        memo_of(problem)[summarize] = PriorSummary(centre, (high - low) / 2)
    return memo_of(problem)[summarize]
