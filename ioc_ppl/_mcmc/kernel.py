"""The sampler as a NumPyro kernel."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from .._errors import InputError, check_type
from .model import Model
from .sweep import State, sweep


class GibbsState(NamedTuple):
    z: dict[str, Any]  # the values of the model's sites
    acceptance: dict[str, Any]
    inner: State
    rng_key: Any


class NetworkGibbs(MCMCKernel):
    """Gibbs and Metropolis–Hastings moves for the model that `network` returns, to run under `MCMC`.

    Args:
        model: from `network`.
        resolve: whether to add the moves that re-solve the forward problem. Without them it keeps to the
            paper's, which mix slowly and never change the active set.

    Raises:
        InputError: the model isn't from `network`, or the paper's moves alone can't sample it.
    """

    def __init__(self, model: Any, *, resolve: bool = True) -> None:
        check_type("model", model, Model, "the function that ioc_ppl.network returns")
        self._model, self._moves = model, model.moves(bool(resolve))

    @property
    def model(self) -> Model:
        return self._model

    @property
    def sample_field(self) -> str:
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        return ("z", "acceptance")

    def init(self, rng_key: Any, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any) -> GibbsState:
        if init_params is not None:
            raise InputError("NetworkGibbs disperses its own starts around the mode: leave out init_params.")

        def one(key: Any) -> GibbsState:
            state = jax.tree.map(jnp.asarray, self._model.initial_state(jnp.zeros(2, jnp.uint32), num_warmup))
            report = {name: jnp.zeros(()) for name in self._moves.reported(self._model.network, self._model.guide)}
            return GibbsState(self._model.sites(state.chain), report, state, key)

        return one(rng_key) if is_prng_key(rng_key) else jax.vmap(one)(rng_key)

    def sample(self, state: GibbsState, model_args: Any, model_kwargs: Any) -> GibbsState:
        model = self._model
        network, guide = jax.tree.map(jnp.asarray, (model.network, model.guide))

        def one(state: GibbsState) -> GibbsState:
            following, key = jax.random.split(state.rng_key)
            inner = state.inner._replace(key=jax.random.bits(key, (2,), jnp.uint32))
            inner, report = sweep(model.problem, network, guide, self._moves, inner)
            return GibbsState(model.sites(inner.chain), report, inner, following)

        # One chain after another: under vmap, each would wait for the others' slowest solve.
        return one(state) if is_prng_key(state.rng_key) else jax.lax.map(one, state)
