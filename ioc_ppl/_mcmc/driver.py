"""Running `NetworkGibbs` in threads, with code that is compiled once for each problem and shape of data.

NumPyro's own driver compiles on every run, and uses one core unless an environment variable is set.
"""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._control.packing import Packed, pack, unpack
from .._control.problem import Problem
from .._display import progress_bar
from .._runtime import compiled, core_count
from .._runtime.blas import one_blas_thread
from .._types import Array, Whole
from .kernel import GibbsState, sites_at, traced_kernel
from .randomness import as_key
from .sampler import Sampler, Sweeps

_BATCH = 50  # sweeps in one call; between calls the bar moves and an interrupt is noticed


class Chains(NamedTuple):
    """Each array is (chain, draw, ...)."""

    sites: dict[str, np.ndarray]
    reports: dict[str, np.ndarray]  # each move's acceptance, and the share of `failed` solves


@compiled
def _advance(
    problem: Problem, fixed: Packed, packed: Packed, seed: Array, count: Whole, *, scheme: Sweeps
) -> tuple[Packed, Packed]:
    """Up to `_BATCH` sweeps. Returns the last state, and a row for each sweep with its sites and its report."""
    data, guide = unpack(fixed.vector, fixed.layout)
    first = unpack(packed.vector, packed.layout)
    kernel = traced_kernel(problem, data, guide, scheme)
    key = as_key(seed)
    report = dict.fromkeys(scheme.reported(data), 0.0)
    blank, layout = pack((sites_at(problem, data, guide, first, scheme=scheme), report), jnp)

    def step(index: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        state = kernel.sample(GibbsState({}, {}, carry[0], key), (), {})
        row, _ = pack((state.z, state.acceptance), jnp)
        return state.inner, lax.dynamic_update_index_in_dim(carry[1], row, index, 0)

    last, rows = lax.fori_loop(0, count, step, (first, jnp.zeros((_BATCH, len(blank)))))
    return Packed(*pack(last, jnp)), Packed(rows, layout)


def _packed(model: Sampler, warmup: int) -> tuple[Packed, Packed]:
    return Packed(*pack((model.data, model.guide), np)), Packed(*pack(model.initial_state(warmup), np))


def compile_chains(model: Sampler) -> None:
    """Build the program of `run_chains` for a model of these shapes."""
    _advance.build(model.problem, *_packed(model, 0), np.zeros(2, np.uint32), 0, scheme=model.scheme(resolve=True))


def run_chains(
    model: Sampler,
    *,
    chains: int,
    warmup: int,
    draws: int,
    seed: int,
    progress: bool | None = False,
    meanwhile: Callable[[], object] = lambda: None,
) -> Chains:
    """Run the chains side by side.

    Args:
        meanwhile: work for the calling thread while the chains compile and run.
    """
    scheme = model.scheme(resolve=True)
    problem = model.problem
    fixed, first = jax.device_put(_packed(model, warmup))
    seeds = np.random.SeedSequence(seed).generate_state(2 * chains).reshape(chains, 2)
    stop = threading.Event()
    lock = threading.Lock()
    found = Chains({}, {})

    def keep(chain: int, draw: int, count: int, rows: Packed) -> None:
        for table, part in zip(found, unpack(np.asarray(rows.vector)[:count], rows.layout), strict=True):
            for name, values in part.items():
                with lock:
                    if name not in table:
                        table[name] = np.empty((chains, draws, *values.shape[1:]))
                table[name][chain, draw : draw + count] = values

    def run(chain: int) -> None:
        state = first
        for draw in [*range(-warmup, 0, _BATCH), *range(0, draws, _BATCH)]:
            if stop.is_set():
                return
            count = min(_BATCH, (draws if draw >= 0 else 0) - draw)
            state, rows = jax.block_until_ready(_advance(problem, fixed, state, seeds[chain], count, scheme=scheme))
            if draw >= 0:
                keep(chain, draw, count, rows)
            bar.update(count)

    with (
        one_blas_thread(),
        progress_bar("sample", chains * (warmup + draws), "sweep", progress) as bar,
        ThreadPoolExecutor(min(chains, core_count())) as pool,
    ):
        try:
            runs = pool.map(run, range(chains))
            meanwhile()
            list(runs)
        finally:
            stop.set()
    return found
