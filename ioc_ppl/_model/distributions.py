"""The model's own two distributions. Their log densities are the functions that the MAP objective sums."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist

from .._data.observations import Observations
from .._demonstrator.interface import Demonstrator
from .._demonstrator.whitening import Whitener
from .._types import Array, Float
from .likelihood import log_likelihood
from .priors import Beliefs, log_share_prior
from .weights import normalized


class SharePrior(dist.Distribution):
    """The prior of the shares on Σ|w| = 1: flat, but for the ratios that the user gave a prior."""

    support = dist.constraints.real_vector

    def __init__(self, beliefs: Beliefs, weight_scale: Float[Array, " q"]) -> None:
        self.beliefs, self.weight_scale = beliefs, jnp.asarray(weight_scale)
        super().__init__(event_shape=(len(weight_scale),))

    def sample(self, key: jax.Array | None, sample_shape: tuple[int, ...] = ()) -> Float[Array, "... q"]:
        assert key is not None
        beliefs, keys = self.beliefs, jax.random.split(key, 1 + len(self.beliefs.named))
        shares = jax.random.laplace(keys[0], (*sample_shape, len(self.weight_scale)))
        theta = jnp.where(np.array(beliefs.signed), shares, jnp.abs(shares)) / self.weight_scale
        for prior, index, own in zip(beliefs.ratios, beliefs.named, keys[1:], strict=True):
            theta = theta.at[..., index].set(prior.sample(own, sample_shape) * theta[..., beliefs.reference])
        return normalized(theta * self.weight_scale)

    def log_prob(self, value: Float[Array, "... q"]) -> Float[Array, "..."]:
        return jnp.vectorize(lambda w: log_share_prior(self.beliefs, w, self.weight_scale), signature="(q)->()")(value)


class Recorded(dist.Distribution):
    """Groups of demonstrations (G, R, C) around a demonstrator's course. What wasn't recorded is zero, and ignored."""

    support = dist.constraints.independent(dist.constraints.real, 2)

    def __init__(
        self,
        demonstrator: Demonstrator,
        observations: Observations,
        whitener: Whitener,
        signals: Float[Array, "T R signals"],
    ) -> None:
        self.demonstrator, self.observations, self.whitener, self.signals = (
            demonstrator,
            observations,
            whitener,
            signals,
        )
        super().__init__(observations.values.shape[:1], observations.values.shape[1:])

    def log_prob(self, value: Float[Array, "G R C"]) -> Float[Array, " G"]:
        observations = replace(self.observations, values=value)
        return log_likelihood(observations, self.demonstrator.residuals(observations, self.whitener, self.signals))
