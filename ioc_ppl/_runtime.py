"""How JAX is set up: double precision, compiler options and the persistent compilation cache."""

import os
import sys
import warnings
from collections.abc import Callable
from contextvars import ContextVar
from functools import cache, wraps
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from jax.extend.core import get_opaque_trace_state

with jax.core.eval_context():  # The import itself may happen inside a traced function.
    _TOP_LEVEL = get_opaque_trace_state()
_FUSING = ContextVar("fusing", default=False)

# Options that suit many small blocks. Each JAX knows only some of them.
_WISHES: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": "", "xla_cpu_use_fusion_emitters": False}


def configure() -> None:
    """Called once, at import."""
    jax.config.update("jax_enable_x64", True)
    # The fits make many short calls and wait for each. Handing them to another thread would double their time.
    if "JAX_CPU_ENABLE_ASYNC_DISPATCH" not in os.environ:
        jax.config.update("jax_cpu_enable_async_dispatch", False)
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
    reset_cache()  # JAX decides only once whether it has a cache, perhaps before this import.
    _discard_damaged_entries(folder)
    threshold = "jax_persistent_cache_min_compile_time_secs"
    if threshold.upper() not in os.environ and settings[threshold] == 1.0:
        jax.config.update(threshold, 0.1)
    # An entry that can't be read or written is compiled afresh, which is nothing for users to act on.
    warnings.filterwarnings("ignore", message="Error (reading|writing) persistent compilation cache")


def _discard_damaged_entries(folder: Path) -> None:
    """JAX never overwrites an entry, so one that a killed process left half written would fail for ever."""
    module: Any = sys.modules.get("jax._src.compilation_cache")
    read = getattr(module, "get_executable_and_time", None)
    if read is None:
        return

    def read_or_discard(cache_key: str, *arguments: Any, **keywords: Any) -> Any:
        try:
            return read(cache_key, *arguments, **keywords)
        except Exception:
            (folder / f"{cache_key}-cache").unlink(missing_ok=True)
            raise

    module.get_executable_and_time = read_or_discard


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


def _fusion_is_safe() -> bool:
    """Fusing leans on XLA's internals, so it is kept to the release that needs it: later ones fuse loops unasked."""
    hoists_constants = jax.config.values.get("jax_use_simplified_jaxpr_constants")
    suitable = jax.__version_info__[:2] == (0, 10) and jax.default_backend() == "cpu"
    return suitable and not hoists_constants and _compiler_options() == _WISHES


def may_fuse() -> bool:
    """Whether the outermost `jit` is that of `compiled`, with the options that `fusion` needs."""
    return _FUSING.get()


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jit` for a function whose first argument is a `Problem`, and whose keywords are static.

    The code is kept on the problem, so it is freed with it.
    """

    def stage(problem: Any, static: dict[str, Any], fusing: bool, options: Any) -> Callable[..., Any]:
        def bound(*arrays: Any) -> Any:
            token = _FUSING.set(fusing)
            try:
                return function(problem, *arrays, **static)
            finally:
                _FUSING.reset(token)

        bound.__name__ = function.__name__
        return jax.jit(bound, compiler_options=options)

    @wraps(function)
    def call(problem: Any, *arrays: Any, **static: Any) -> Any:
        nested = tracing()
        key = (function, nested, may_fuse(), *static.items())
        if key not in problem._compiled:
            # Only the outermost jit may set compiler options.
            options = None if nested else _compiler_options()
            fusing = may_fuse() if nested else _fusion_is_safe()
            problem._compiled[key] = stage(problem, static, fusing, options)
        try:
            return problem._compiled[key](*arrays)
        except jax.errors.JaxRuntimeError:
            if nested:
                raise
        # XLA may have refused a fused kernel. Any other fault will simply come again.
        problem._compiled[key] = stage(problem, static, False, _compiler_options())
        return problem._compiled[key](*arrays)

    return call
