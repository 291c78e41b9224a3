"""The sampler as a NumPyro kernel."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from .._control.problem import Problem
from .._errors import InputError
from .._model.network import Sites
from .._runtime import compiled
from .._types import Array
from .sampler import Sampler, Sweeps


class GibbsState(NamedTuple):
    """A chain's state, as NumPyro's driver holds it."""

    z: Sites  # the values of the model's latent and deterministic sites
    acceptance: dict[str, Array]
    inner: Any  # the state of the sampler's `Sweeps`
    rng_key: Array  # Each sweep folds its own number into it.


class NetworkGibbs(MCMCKernel):
    """Gibbs and Metropolis–Hastings moves for the model that `network` returns, to run under `MCMC`.

    A sweep draws the paper's three blocks: β (eq:fullbeta), U (eq:fullU) and Σ_U (eq:fullSigmaU). Means over
    the sweeps are the Monte Carlo integrals eq:MonteCarloInt of the expectations eq:targetMCMC.

    For an expert who reacts the filter integrates the trajectories out, and a sweep moves the weights and the noise.
    For a `Population` it moves the spreads, the typical weights and the effects, then the groups, and then the members.

    Args:
        model: from `network`.
        resolve: whether to add the moves that re-solve the forward problem. Without them it keeps to the
            paper's, which mix slowly and never change the active set.

    Raises:
        InputError: the model isn't from `network`, or the paper's moves alone can't sample it.
    """

    def __init__(self, model: Callable[[], None], *, resolve: bool = True) -> None:
        if not isinstance(model, Sampler):
            raise InputError(
                f"model must be the function that ioc_ppl.network returns, but is of type {type(model).__name__}."
            )
        self._model = model
        scheme = model.scheme(bool(resolve))
        self._target: tuple[Problem, object, object, Sweeps] = model.problem, model.data, model.guide, scheme

    @property
    def model(self) -> Sampler:
        return self._model

    @property
    def sample_field(self) -> str:
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        return ("z", "acceptance")

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: None,
        model_args: tuple[object, ...],
        model_kwargs: Mapping[str, object],
    ) -> GibbsState:
        """Chains at the mode, one for each key. Their first sweep disperses them."""
        if init_params is not None:
            raise InputError("NetworkGibbs disperses its own starts around the mode: leave out init_params.")
        problem, data, guide, scheme = self._target
        inner = self._model.initial_state(num_warmup)
        report = dict.fromkeys(scheme.reported(data), jnp.zeros(()))
        # By way of NumPy: on JAX 0.12 an executable's results carry a memory layout, which no loop's carry may have.
        sites = sites_at(problem, data, guide, inner, scheme=scheme)
        parts = jax.tree.map(jnp.asarray, jax.device_get((sites, report, inner)))

        def one(key: Array) -> GibbsState:
            return GibbsState(parts[0], parts[1], parts[2], key)

        return one(rng_key) if is_prng_key(rng_key) else jax.vmap(one)(rng_key)

    def sample(
        self, state: GibbsState, model_args: tuple[object, ...], model_kwargs: Mapping[str, object]
    ) -> GibbsState:
        """One sweep of each chain."""
        problem, data, guide, scheme = self._target
        data, guide = jax.tree.map(jnp.asarray, (data, guide))

        def one(state: GibbsState) -> GibbsState:
            key = jax.random.fold_in(state.rng_key, state.inner.sweeps)
            inner, report = scheme.sweep(problem, data, guide, key, state.inner)
            return GibbsState(sites_at(problem, data, guide, inner, scheme=scheme), report, inner, state.rng_key)

        # One chain after another: under vmap, each would wait for the others' slowest solve.
        return one(state) if is_prng_key(state.rng_key) else jax.lax.map(one, state)


@compiled
def sites_at(problem: Problem, data: object, guide: object, state: object, *, scheme: Sweeps) -> Sites:
    """The values of the model's latent and deterministic sites."""
    return scheme.sites(problem, data, guide, state)


def traced_kernel(problem: Problem, data: object, guide: object, scheme: Sweeps) -> NetworkGibbs:
    """A kernel whose arrays are a compiled function's arguments, and not constants in it. It can only `sample`."""
    kernel = NetworkGibbs.__new__(NetworkGibbs)
    kernel._target = problem, data, guide, scheme
    return kernel
