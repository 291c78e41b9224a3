"""Running chains side by side, with code that is compiled once for each problem and shape of data.

NumPyro's own driver compiles on every run, and uses one core unless an environment variable is set.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._control.problem import Problem
from .._display import progress_bar
from .._model.network import Network
from .._runtime import compiled
from .guide import Guide
from .model import Model
from .state import Chain
from .sweep import Moves, State, sweep

_BATCH = 50  # sweeps in one call; between calls the bar moves and an interrupt is noticed


def _kept(chain: Chain) -> Chain:
    """The parts of a chain that `Model.sites` reads."""
    return chain._replace(position=chain.position._replace(start=None, tilt=None), whitener=None)  # type: ignore[arg-type]


@compiled
def _advance(problem: Problem, network: Network, guide: Guide, state: State, count: Any, *, moves: Moves) -> Any:
    """Up to `_BATCH` sweeps. Returns the last state, and each sweep's chain and report."""
    names = moves.reported(network, guide)

    def step(index: Any, carry: tuple[State, Any]) -> tuple[State, Any]:
        state, report = sweep(problem, network, guide, moves, carry[0])
        row = _kept(state.chain), jnp.stack([report[name] for name in names])
        return state, jax.tree.map(
            lambda rows, new: lax.dynamic_update_index_in_dim(rows, new, index, 0), carry[1], row
        )

    blank = jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, (_BATCH, *leaf.shape)), (_kept(state.chain), jnp.zeros(len(names)))
    )
    return lax.fori_loop(0, count, step, (state, blank))


def run_chains(
    model: Model,
    *,
    chains: int,
    warmup: int,
    draws: int,
    seed: int,
    progress: bool | None = False,
    meanwhile: Callable[[], Any] = lambda: None,
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The sites' values and the moves' reports, each (chain, draw, ...).

    Args:
        meanwhile: work for the calling thread while the chains compile and run.
    """
    moves, problem = model.moves(resolve=True), model.problem
    names, fixed = moves.reported(model.network, model.guide), jax.device_put((model.network, model.guide))
    shapes = {name: np.shape(value) for name, value in model.sites(model.initial_state(None, 0).chain).items()}
    sites = {name: np.empty((chains, draws, *shape)) for name, shape in shapes.items()}
    reports = np.empty((chains, draws, len(names)))
    keys = np.random.SeedSequence(seed).generate_state(2 * chains).reshape(chains, 2)
    stop, compiling = threading.Event(), threading.Lock()

    def run(index: int) -> None:
        state = jax.device_put(model.initial_state(keys[index], warmup))
        with compiling:
            _advance(problem, *fixed, state, 0, moves=moves)
        for first in [*range(-warmup, 0, _BATCH), *range(0, draws, _BATCH)]:
            if stop.is_set():
                return
            count = min(_BATCH, (draws if first >= 0 else 0) - first)
            state, rows = jax.block_until_ready(_advance(problem, *fixed, state, count, moves=moves))
            if first >= 0:
                chain, report = jax.tree.map(np.asarray, rows)
                reports[index, first : first + count] = report[:count]
                for name, value in model.sites(chain).items():
                    sites[name][index, first : first + count] = value[:count]
            bar.update(count)

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with (
        progress_bar("sample", chains * (warmup + draws), "sweep", progress) as bar,
        ThreadPoolExecutor(min(chains, cores)) as pool,
    ):
        try:
            runs = pool.map(run, range(chains))
            meanwhile()
            list(runs)
        finally:
            stop.set()
    return sites, dict(zip(names, np.moveaxis(reports, 2, 0), strict=True))
