"""A population's part of the NumPyro model."""

from dataclasses import dataclass, field
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist

from ioc_ppl._control.linalg import matvec, namespace
from ioc_ppl._control.problem import Problem
from ioc_ppl._control.stages import Task
from ioc_ppl._data.arrays import diagonal
from ioc_ppl._model import parameters
from ioc_ppl._model.distributions import Coupled
from ioc_ppl._model.network import ExpertSites, NetworkData, sample_gaussian, sample_site
from ioc_ppl._model.whitening import NoiseState
from ioc_ppl._types import Array, Float, Int, Scalar

from .design import Places
from .traits import Latents, Traits, log_typical_prior

TOP_SITES = "spreads", "coefficients", "levels", "candidate", "typical_prior"
PopulationData: TypeAlias = NetworkData["MemberSites", ExpertSites]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MemberSites:
    """The `PoolingSites` of members with weights of their own.

    log(root of Σ) ~ Gaussian                "spreads": between members, and between each column's groups
    coefficients ~ Gaussian                  the mean of the traits, and the effects
    offsets ~ N(0, Σ of that column)         one for each group
    traits ~ N(effects + offsets, Σ)         one row for each member: they give its weights

    Attributes:
        rescaled: whether the members' traits alone set the size of the noise, and Σ_U only its shape.
    """

    traits: Traits
    places: Places
    member: Int[Array, " T"]
    term_units: Float[Array, " terms"]
    usual_log_sd: Scalar  # at the mode
    rescaled: bool = field(metadata={"static": True})

    def tasks(self, problem: Problem, data: PopulationData, noise: NoiseState) -> tuple[Task, Float[Array, "T own+1"]]:
        traits = self.traits
        spreads = sample_gaussian("spreads", np.ones((1 + self.places.groups.shape[1], len(traits.spread_axes))))
        coefficients = sample_gaussian("coefficients", np.ones(traits.coefficient_sd.shape))
        constants = {name: sample_site(name, prior) for name, prior in problem.parameters.items()}
        free = parameters.unconstrain(problem, constants)
        inverses = traits.roots(spreads, -1.0)
        log_dets = diagonal(traits.log_roots(spreads)).sum(1)

        offsets = jnp.zeros((len(traits.grouping), len(traits.loading)))
        own = 1 + traits.grouping
        if offsets.size:
            with numpyro.plate("group", len(offsets)):
                offsets = sample_site("offsets", Scattered(offsets, inverses[own], log_dets[own]))
        latents = Latents(coefficients, offsets, offsets[:0], spreads, free, free[:0], 0)
        if data.evidence.beliefs.named:
            numpyro.factor("typical_prior", log_typical_prior(data.evidence.beliefs, traits, latents))
        with numpyro.plate("member", len(self.places.rows)):
            around = Scattered(traits.expected(latents, self.places), inverses[0], log_dets[0])
            latents = latents._replace(traits=sample_site("traits", around))
        starts = jnp.zeros(data.evidence.unknown_start.shape)
        if starts.size:
            with numpyro.plate("task", len(starts)):
                starts = sample_site("start", dist.Normal(starts).to_event(1))

        q = len(traits.signed)
        numpyro.deterministic("theta", data.scale.report(traits.theta(traits.typical_values(latents))))
        numpyro.deterministic("member_theta", data.scale.report(traits.theta(traits.values(latents.traits, free))))
        numpyro.deterministic("spread", traits.spread(latents)[0, :q])
        if self.term_units.size:
            numpyro.deterministic("effect", traits.effect(latents, self.term_units)[:, :q])
        return member_tasks(problem, data, latents, starts), noise_scales(data, latents, noise)


def member_tasks(problem: Problem, data: PopulationData, latents: Latents, starts: Float[Array, "T s"]) -> Task:
    """The forward problems, each with its member's weights and parameters."""
    calibration = data.calibration
    traits = data.pooling.traits
    values = traits.values(latents.traits, latents.free)[data.pooling.member]
    x0 = data.evidence.shifted_start(calibration, calibration.start_centre, starts)
    tasks = data.evidence.tasks(calibration, calibration.shares(traits.theta(values)), {}, x0, 0.0 * data.evidence.live)
    return tasks._replace(parameters=jax.vmap(partial(parameters.constrain, problem))(traits.free(values)))


def log_sd(cov: Float[Array, "... W W"], correlation: Scalar) -> Float[Array, "..."]:
    """The mean log sd of what is new in each recorded value. The data fix that far better than the stationary sd."""
    xp = namespace(cov, correlation)
    return (xp.log(diagonal(cov)).mean(-1) + xp.log1p(-(correlation**2))) / 2


def log_size(data: PopulationData, cov: Float[Array, "... W W"], correlation: Scalar) -> Scalar:
    """The log of the factor on the sds that is taken out of Σ_U."""
    return log_sd(cov, correlation) - data.pooling.usual_log_sd if data.pooling.rescaled else 0.0


def noise_scales(data: PopulationData, latents: Latents, noise: NoiseState) -> Float[Array, "T own+1"]:
    """The factors on each task's sds."""
    traits = data.pooling.traits
    return traits.noise_scales(traits.values(latents.traits, latents.free) - log_size(data, *noise[:2]))[
        data.pooling.member
    ]


class Scattered(dist.Distribution):
    """Gaussian rows around their `mean`, each with a covariance whose symmetric root has the given inverse."""

    support = Coupled(1)

    def __init__(
        self, mean: Float[Array, "rows d"], inverse_root: Float[Array, "... d d"], log_det: Float[Array, "..."]
    ) -> None:
        """`log_det` is that of the root."""
        self.centre = mean
        self.inverse_root = inverse_root
        self.log_det = log_det
        super().__init__(mean.shape[:1], mean.shape[1:])

    def sample(self, key: jax.Array | None, sample_shape: tuple[int, ...] = ()) -> Float[Array, "... rows d"]:
        assert key is not None
        white = jax.random.normal(key, self.shape(sample_shape))
        return self.centre + matvec(jnp.linalg.inv(self.inverse_root), white)

    def log_prob(self, value: Float[Array, "... rows d"]) -> Float[Array, "... rows"]:
        squares = matvec(self.inverse_root, value - self.centre) ** 2 + np.log(2 * np.pi)
        return -squares.sum(-1) / 2 - self.log_det
