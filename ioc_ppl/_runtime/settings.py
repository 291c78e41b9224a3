"""JAX's settings: the two that change for the whole process, and the compiler options of our own programs."""

import os
import threading
from functools import cache

import jax

from .forking import watch_forks

# Options that suit many small blocks. Each JAX knows only the first few of them.
_PREFERRED_OPTIONS: dict[str, str | bool] = {
    # On deeply nested loops the first pass takes a quarter of the compile time, and makes nothing faster. The second
    # spreads large operations over threads, which the chains already occupy, and which a fused kernel can't do.
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,  # Likewise for the products of a large model's matrices.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_use_fusion_emitters": False,
}
_FUSING_OPTIONS = {(0, 10): 4, (0, 11): 3, (0, 12): 3}  # how many of those each release of JAX knows
_PROBING = threading.Lock()


def configure() -> None:
    """Change the process-wide settings, each of which docs/speed.md names. It is called once, at import."""
    jax.config.update("jax_enable_x64", True)
    # Our calls are short and each is waited for. Handing them to another thread would double their time.
    if "JAX_CPU_ENABLE_ASYNC_DISPATCH" not in os.environ:
        jax.config.update("jax_cpu_enable_async_dispatch", False)
    watch_forks()


def compiler_options() -> dict[str, str | bool]:
    """As many of the preferred options as this XLA accepts."""
    with _PROBING:
        return _accepted_options()


@cache
def _accepted_options() -> dict[str, str | bool]:
    probe = jax.jit(lambda: 0).lower()
    for count in range(len(_PREFERRED_OPTIONS), 0, -1):
        options = dict(list(_PREFERRED_OPTIONS.items())[:count])
        try:
            probe.compile(options)
        except jax.errors.JaxRuntimeError:
            continue
        return options
    return {}


def fusion_is_safe() -> bool:
    """Fusing relies on XLA's internals, so it is kept to the releases on which it has been tested."""
    hoists_constants = jax.config.values.get("jax_use_simplified_jaxpr_constants")
    needed = _FUSING_OPTIONS.get(jax.__version_info__[:2])
    return jax.default_backend() == "cpu" and not hoists_constants and len(compiler_options()) == needed
