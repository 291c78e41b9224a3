"""The model's own distributions. Their log densities are the functions that the MAP objective sums."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpyro import distributions as dist

from .._control.fusion import one_kernel
from .._data.observations import Observations
from .._errors import InputError
from .._types import Array, Float, Scalar
from .priors import Beliefs, log_share_prior
from .weights import normalized
from .whitening import TAIL_DOF, Whitener, log_likelihood, recordings_around, rescaled_noise, whitened_residuals

_MOST_TRIES = 100_000  # for a draw above zero; a prior with less mass there than this allows gives NaN


class Coupled(dist.constraints.Constraint):
    """The support of a site that can move only together with the others."""

    def __init__(self, event_dim: int) -> None:
        self.event_dim = event_dim

    def __call__(self, value: Array) -> Array:
        return jnp.isfinite(value).all(tuple(range(-self.event_dim, 0)))

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.ones_like(prototype)

    def tree_flatten(self) -> tuple[tuple[()], tuple[tuple[()], dict[str, int]]]:
        return (), ((), {"event_dim": self.event_dim})


class _NoFreeCoordinates(dist.transforms.IdentityTransform):
    """Stops NumPyro's general samplers and automatic guides, which all need a density in free coordinates.

    The map itself works, since `render_model` and ArviZ's `from_numpyro` use it just to trace the model.
    """

    def log_abs_det_jacobian(self, x: object, y: object, intermediates: object = None) -> NoReturn:
        raise InputError(
            "NUTS, HMC, SVI and NumPyro's other general methods can't fit the model of ioc_ppl.network: they move "
            "every site freely, but its weights, inputs and multipliers must keep their signs and meet the "
            "constraints together. Use MCMC(ioc_ppl.NetworkGibbs(model), ...), or ioc_ppl.sample."
        )


dist.biject_to.register(Coupled, lambda _: _NoFreeCoordinates())


class SharePrior(dist.Distribution):
    """The prior of the shares on Σ|w| = 1: flat, but for the ratios that the user gave a prior."""

    support = Coupled(1)

    def __init__(self, beliefs: Beliefs, weight_scale: Float[Array, " q"]) -> None:
        self.beliefs = beliefs
        self.weight_scale = jnp.asarray(weight_scale)
        super().__init__(event_shape=(len(weight_scale),))

    def sample(self, key: jax.Array | None, sample_shape: tuple[int, ...] = ()) -> Float[Array, "... q"]:
        assert key is not None
        beliefs = self.beliefs
        keys = jax.random.split(key, 1 + len(self.beliefs.named))
        shares = beliefs.present * jax.random.laplace(keys[0], (*sample_shape, len(self.weight_scale)))
        theta = jnp.where(np.array(beliefs.signed), shares, jnp.abs(shares)) / self.weight_scale
        for prior, index, own in zip(beliefs.ratios, beliefs.named, keys[1:], strict=True):
            ratio = prior.sample(own, sample_shape) if beliefs.signed[index] else _above_zero(prior, own, sample_shape)
            theta = theta.at[..., index].set(ratio * theta[..., beliefs.reference])
        return normalized(theta * self.weight_scale)

    def log_prob(self, value: Float[Array, "... q"]) -> Float[Array, "..."]:
        return jnp.vectorize(lambda w: log_share_prior(self.beliefs, w, self.weight_scale), signature="(q)->()")(value)


def _above_zero(prior: dist.Distribution, key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Draws from the part of a prior that an unsigned weight can take, by rejection."""

    def redraw(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        tries, kept = carry
        new = jnp.reshape(prior.sample(jax.random.fold_in(key, tries), shape), shape)
        return tries + 1, jnp.where(jnp.isnan(kept) & (new >= 0), new, kept)

    first = jnp.array(0), jnp.full(shape, jnp.nan, float)
    return lax.while_loop(lambda carry: (carry[0] < _MOST_TRIES) & jnp.isnan(carry[1]).any(), redraw, first)[1]


class Arcsine(dist.Distribution):
    """That of most·sin²(angle), for a uniform angle. It is densest at its two ends."""

    support = dist.constraints.unit_interval

    def __init__(self, most: Scalar) -> None:
        self.most = most
        super().__init__()

    def sample(self, key: jax.Array | None, sample_shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        assert key is not None
        return self.most * jnp.sin(np.pi * jax.random.uniform(key, sample_shape)) ** 2

    def log_prob(self, value: Float[Array, "..."]) -> Float[Array, "..."]:
        return -jnp.log(np.pi**2 * value * (self.most - value)) / 2


def inverse_wishart(dof: Scalar, scale: Array) -> dist.Distribution:
    """Without NumPyro's check of the arguments, which would compile twenty small programs while it is traced."""
    return dist.InverseWishart(dof, scale_matrix=scale, validate_args=False)


class LastApart(dist.Distribution):
    """An inverse Wishart for all entries but the last, which is independent of them and has the same marginal."""

    support = dist.constraints.positive_definite

    def __init__(self, dof: Scalar, scale: Float[Array, "W W"]) -> None:
        self.joint = inverse_wishart(dof, scale[:-1, :-1])
        self.last = dist.InverseGamma((dof - len(scale) + 2) / 2, scale[-1, -1] / 2, validate_args=False)
        super().__init__(event_shape=scale.shape, validate_args=False)

    def sample(self, key: jax.Array | None, sample_shape: tuple[int, ...] = ()) -> Float[Array, "... W W"]:
        assert key is not None
        first, second = jax.random.split(key)
        cov = jnp.zeros(self.shape(sample_shape)).at[..., :-1, :-1].set(self.joint.sample(first, sample_shape))
        return cov.at[..., -1, -1].set(self.last.sample(second, sample_shape))

    def log_prob(self, value: Float[Array, "... W W"]) -> Float[Array, "..."]:
        return self.joint.log_prob(value[..., :-1, :-1]) + self.last.log_prob(value[..., -1, -1])


class Flat(dist.Distribution):
    """An improper flat prior. It has no draws of its own, so it asks `draw` for one, and only if one is wanted."""

    def __init__(self, shape: tuple[int, ...], draw: Callable[[jax.Array], Array]) -> None:
        self.draw = draw
        super().__init__(event_shape=shape)

    @property
    def support(self) -> Coupled:
        return Coupled(len(self.event_shape))

    def sample(self, key: jax.Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        assert key is not None
        return jnp.broadcast_to(self.draw(key), self.shape(sample_shape))

    def log_prob(self, value: Array) -> Array:
        return jnp.zeros(value.shape[: value.ndim - len(self.event_shape)])


class Recorded(dist.Distribution):
    """Groups of demonstrations (G, R, C) around the tasks' signals. What wasn't recorded is zero, and ignored."""

    support = dist.constraints.independent(dist.constraints.real, 2)

    def __init__(
        self,
        observations: Observations,
        whitener: Whitener,
        signals: Float[Array, "T R signals"],
        factor: Float[Array, " G"] | None = None,
    ) -> None:
        """`factor` multiplies each group's noise."""
        self.observations = observations
        self.whitener = whitener
        self.signals = signals
        self.factor = factor
        super().__init__(observations.values.shape[:1], observations.values.shape[1:])

    def sample(self, key: jax.Array | None, sample_shape: tuple[int, ...] = ()) -> Float[Array, "... G R C"]:
        """A new demonstration for each group, with that group's gaps: the paper's eq:noisyU."""
        assert key is not None
        observations = self.observations
        key, tails_key = jax.random.split(key)
        blocks = (*sample_shape, *observations.pattern.shape)
        white = jax.random.normal(key, (*blocks, observations.patterns.shape[1]))
        if observations.heavy_tails:
            white /= jnp.sqrt((jax.random.normal(tails_key, (*blocks, TAIL_DOF)) ** 2).mean(-1, keepdims=True))
        if self.factor is not None:
            white *= self.factor[:, None, None]
        record = partial(recordings_around, observations, self.whitener, self.signals)
        return jnp.vectorize(record, signature="(g,b,w)->(g,r,c)")(white)

    def log_prob(self, value: Float[Array, "G R C"]) -> Float[Array, " G"]:
        arguments = replace(self.observations, values=value), self.whitener, self.signals, self.factor
        return one_kernel(_log_density, *arguments) if self.observations.automatic else _log_density(*arguments)


def _log_density(observations: Observations, whitener: Whitener, signals: Array, factor: Array | None) -> Array:
    found = whitened_residuals(observations, whitener, signals)
    return log_likelihood(observations, found if factor is None else rescaled_noise(observations, found, factor))
