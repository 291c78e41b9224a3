"""A problem's unknown constants as one vector of f unconstrained numbers."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from .._control.problem import Problem
from .._runtime import compiled, memo_of
from .._types import Array, Float

if TYPE_CHECKING:
    from numpyro.distributions import Distribution
    from numpyro.distributions.transforms import Transform

_DRAWS = 1000  # from each prior, for its median and spread
_ONE_SD = (0.159, 0.5, 0.841)  # a Gaussian's quantiles at its mean and one sd to either side
_IMPROPER_RANGE = 10.0  # An improper prior has no draws, so it counts as uniform within this of zero.


class PriorSummary(NamedTuple):
    """Where the priors put the unconstrained vector."""

    centre: Float[np.ndarray, " f"]
    spread: Float[np.ndarray, " f"]  # a robust standard deviation


class _Parameter(NamedTuple):
    name: str
    prior: "Distribution"
    transform: "Transform"  # from unconstrained values
    shape: tuple[int, ...]  # of those


def _parameters(problem: Problem) -> list[_Parameter]:
    if not problem.parameters:
        return []
    from numpyro.distributions import biject_to

    transforms = {name: biject_to(prior.support) for name, prior in problem.parameters.items()}
    return [
        _Parameter(name, prior, transforms[name], tuple(transforms[name].inverse_shape(prior.shape())))
        for name, prior in problem.parameters.items()
    ]


def _with_values(problem: Problem, free: Float[Array, " f"]) -> list[tuple[_Parameter, Array]]:
    listed = _parameters(problem)
    parts = jnp.split(free, np.cumsum([math.prod(each.shape) for each in listed], dtype=int))
    return [(each, part.reshape(each.shape)) for each, part in zip(listed, parts, strict=False)]


def free_names(problem: Problem) -> list[str]:
    """The parameter that each unconstrained number belongs to."""
    return [each.name for each in _parameters(problem) for _ in range(math.prod(each.shape))]


def constrain(problem: Problem, free: Float[Array, " f"]) -> dict[str, Array]:
    """The parameters by name."""
    return {each.name: jnp.asarray(each.transform(part)) for each, part in _with_values(problem, free)}


def named_values(problem: Problem, free: Float[Array, "... f"]) -> dict[str, np.ndarray]:
    """`constrain` along any leading axes, in NumPy."""
    if not problem.parameters:
        return {}
    named = _constrain_rows(problem, free.reshape(-1, free.shape[-1]))
    leading = free.shape[:-1]
    return {name: np.asarray(named[name]).reshape(leading + named[name].shape[1:]) for name in problem.parameters}


@compiled
def _constrain_rows(problem: Problem, rows: Float[Array, "draws f"]) -> dict[str, Array]:
    return jax.vmap(lambda free: constrain(problem, free))(rows)


def values_and_slopes(
    problem: Problem, free: Float[Array, " f"]
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The parameters, and their derivatives in `free`."""
    return jax.tree.map(np.array, _values_and_slopes(problem, free)) if problem.parameters else ({}, {})


@compiled
def _values_and_slopes(problem: Problem, free: Float[Array, " f"]) -> tuple[dict[str, Array], dict[str, Array]]:
    return constrain(problem, free), jax.jacfwd(lambda free: constrain(problem, free))(free)


def slopes_by_row(problem: Problem, rows: Float[Array, "rows f"]) -> Float[np.ndarray, "rows entries f"]:
    """The derivatives of the parameters' entries, in the order of their sorted names."""
    return np.asarray(_slopes_by_row(problem, rows)) if problem.parameters else np.zeros((len(rows), 0, 0))


@compiled
def _slopes_by_row(problem: Problem, rows: Float[Array, "rows f"]) -> Float[Array, "rows entries f"]:
    return jax.vmap(jax.jacfwd(lambda free: ravel_pytree(constrain(problem, free))[0]))(rows)


def unconstrain(problem: Problem, values: Mapping[str, Array]) -> Float[Array, " f"]:
    """The inverse of `constrain`."""
    parts = [jnp.ravel(each.transform.inv(values[each.name])) for each in _parameters(problem)]
    return jnp.concatenate([jnp.zeros(0), *parts])


def unconstrain_rows(problem: Problem, values: Mapping[str, Array], count: int) -> Float[np.ndarray, "draws f"]:
    """The inverse of `named_values`, for `count` draws of the parameters among `values`."""
    if not problem.parameters:
        return np.zeros((count, 0))
    return np.asarray(_unconstrain_rows(problem, {name: values[name] for name in problem.parameters}))


@compiled
def _unconstrain_rows(problem: Problem, values: dict[str, Array]) -> Float[Array, "draws f"]:
    return jax.vmap(lambda row: unconstrain(problem, row))(values)


def log_jacobian(problem: Problem, free: Float[Array, " f"]) -> jax.Array:
    """The log Jacobian of `constrain`."""
    pairs = _with_values(problem, free)
    terms = (each.transform.log_abs_det_jacobian(part, each.transform(part)) for each, part in pairs)
    return sum(map(jnp.sum, terms), jnp.zeros(()))


def log_prior(problem: Problem, free: Float[Array, " f"]) -> jax.Array:
    """The log density of the unconstrained vector."""
    values = constrain(problem, free)
    terms = (prior.log_prob(values[name]) for name, prior in problem.parameters.items())
    return sum(map(jnp.sum, terms), log_jacobian(problem, free))


def are_gaussian(problem: Problem) -> bool:
    """Whether the unconstrained vector's prior is known to be Gaussian."""
    return all(is_one_of(prior, "Normal", "LogNormal", "MultivariateNormal") for prior in problem.parameters.values())


def is_one_of(prior: "Distribution", *families: str) -> bool:
    """Whether the prior is of one of these families of NumPyro's, perhaps under `expand` or `to_event`."""
    from numpyro import distributions as dist

    if isinstance(prior, dist.ExpandedDistribution | dist.Independent):
        return is_one_of(prior.base_dist, *families)
    return isinstance(prior, tuple(getattr(dist, family) for family in families))


def support_bounds(prior: "Distribution") -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value of each entry."""
    support = getattr(prior.support, "base_constraint", prior.support)
    lower = getattr(support, "lower_bound", -np.inf)
    upper = getattr(support, "upper_bound", np.inf)
    return np.full(prior.shape(), lower, dtype=float), np.full(prior.shape(), upper, dtype=float)


@compiled
def _prior_draws(problem: Problem) -> Float[Array, "draws f"]:
    columns = []
    for index, each in enumerate(_parameters(problem)):
        try:
            draws = each.transform.inv(each.prior.sample(jax.random.key(index), (_DRAWS,)))
        except NotImplementedError:
            draws = _IMPROPER_RANGE * jnp.linspace(-1, 1, _DRAWS)[:, None] * jnp.ones(math.prod(each.shape))
        columns.append(jnp.reshape(draws, (_DRAWS, -1)))
    return jnp.hstack(columns)


def summarize(problem: Problem) -> PriorSummary:
    """The priors' medians and spreads."""
    if not problem.parameters:
        return PriorSummary(np.zeros(0), np.zeros(0))
    memo = memo_of(problem)
    if summarize not in memo:
        low, centre, high = np.quantile(np.asarray(_prior_draws(problem)), _ONE_SD, axis=0)
        memo[summarize] = PriorSummary(centre, (high - low) / 2)
    return memo[summarize]
