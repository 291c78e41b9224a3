"""How JAX is set up: double precision, compiler options and the persistent compilation cache."""

import os
import warnings
from collections.abc import Callable
from functools import cache, partial, wraps
from pathlib import Path
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

_TOP_LEVEL = get_opaque_trace_state()

# Options that suit many small blocks. Each JAX knows only some of them.
_WISHES = {"xla_cpu_experimental_ynn_fusion_type": "", "xla_cpu_use_fusion_emitters": False}


def configure() -> None:
    """Called once, at import."""
    jax.config.update("jax_enable_x64", True)
    _enable_cache()


def _enable_cache() -> None:
    """Keep compiled code between runs, unless the user has their own settings or turned it off."""
    place = os.environ.get("IOC_PPL_CACHE")
    settings = jax.config.values
    if place in ("", "0", "off") or settings["jax_compilation_cache_dir"] is not None:
        return
    if not settings["jax_enable_compilation_cache"]:
        return
    try:
        folder = Path(place or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ioc-ppl")
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except (OSError, RuntimeError):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    threshold = "jax_persistent_cache_min_compile_time_secs"
    if threshold.upper() not in os.environ and settings[threshold] == 1.0:
        jax.config.update(threshold, 0.1)
    # An entry that can't be read or written is compiled afresh, which is nothing for users to act on.
    warnings.filterwarnings("ignore", message="Error (reading|writing) persistent compilation cache")


def tracing() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or the like."""
    return bool(get_opaque_trace_state() != _TOP_LEVEL)


@cache
def _compiler_options() -> dict[str, Any]:
    probe = jax.jit(lambda: 0).lower()
    for count in range(len(_WISHES), 0, -1):
        options = dict(list(_WISHES.items())[:count])
        try:
            probe.compile(options)
        except jax.errors.JaxRuntimeError:
            continue
        return options
    return {}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jit` for a function whose first argument is a `Problem`, and whose keywords are static.

    The code is kept on the problem, so it is freed with it.
    """

    @wraps(function)
    def call(problem: Any, *arrays: Any, **static: Any) -> Any:
        nested = tracing()  # Only the outermost jit may set compiler options.
        key = (function, nested, *static.items())
        if key not in problem._compiled:
            bound = wraps(function)(partial(function, problem, **static))
            del bound.__wrapped__
            problem._compiled[key] = jax.jit(bound, compiler_options=None if nested else _compiler_options())
        return problem._compiled[key](*arrays)

    return call
