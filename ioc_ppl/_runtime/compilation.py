"""`compiled`: `jit` for the package's own functions, with their compiler options and their cache."""

import threading
from collections.abc import Callable, Hashable
from contextlib import suppress
from contextvars import ContextVar
from functools import update_wrapper
from typing import Any, Generic, ParamSpec, TypeAlias, TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.stages import Compiled, Traced, Wrapped
from jax.tree_util import PyTreeDef

from .ahead import finish_tracing, start_waiting_jobs
from .cache import load_or_compile
from .forking import refuse_forked
from .memory import require_memory_to_run
from .notice import notice
from .recipe import Recipe, digest_of
from .settings import compiler_options, fusion_is_safe

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_Signature: TypeAlias = tuple[PyTreeDef, tuple[tuple[tuple[int, ...], np.dtype], ...], bool]
"""The arguments' structure, the shape and type of each leaf, and whether double precision is on."""

with jax.core.eval_context():  # The import itself may happen inside a traced function.
    _TOP_LEVEL = get_opaque_trace_state()
_FUSING = ContextVar("fusing", default=False)


class HasMemo:
    """An object that keeps the code compiled for it. A subclass sets `_compiled` to an empty dict."""

    _compiled: dict[Hashable, Any]

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_compiled": {}}


def memo_of(problem: HasMemo) -> dict[Hashable, Any]:
    """What was compiled or computed for this problem. It is freed with the problem, and isn't pickled."""
    return problem._compiled


def tracing() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or the like."""
    return bool(get_opaque_trace_state() != _TOP_LEVEL)


def may_fuse() -> bool:
    """Whether the outermost `jit` is that of `compiled`, with the options that `fusion` needs."""
    return _FUSING.get()


class CompiledFunction(Generic[Arguments, Result]):
    """What `compiled` returns. Threads may share it."""

    def __init__(self, function: Callable[Arguments, Result]) -> None:
        self._function = function
        update_wrapper(self, function)

    def __call__(self, *arguments: Arguments.args, **static: Arguments.kwargs) -> Result:
        refuse_forked()
        programs = self._programs(arguments[0], static)
        if _needs_plain_jit():
            return programs.plain_jit(may_fuse())(*arguments[1:])
        return programs.run(arguments[1:])

    def build(self, *arguments: Arguments.args, **static: Arguments.kwargs) -> None:
        """Compile for arguments of these shapes, without running."""
        self._programs(arguments[0], static).executable(arguments[1:])

    def __reduce__(self) -> str:
        """Pickle by name, as a function is."""
        return self._function.__qualname__

    def _programs(self, problem: Any, static: dict[str, Any]) -> "_Programs[Result]":
        memo = memo_of(problem)
        key = (self._function, jax.default_device.value, frozenset(static.items()))
        return memo.get(key) or memo.setdefault(key, _Programs(self._function, problem, static))


def compiled(function: Callable[Arguments, Result]) -> CompiledFunction[Arguments, Result]:
    """`jit` for a function whose first argument is a `Problem`, and whose keywords are static.

    The code is kept on the problem, so it is freed with it, and on disk for later runs. A Python scalar counts as
    an array of its default type, so 1.0 and `np.float64(1)` share a program.
    """
    return CompiledFunction(function)


def _needs_plain_jit() -> bool:
    """An executable can't be transformed, nor stepped through as JAX's debugging modes do."""
    disabled = jax.config.jax_disable_jit  # type: ignore[attr-defined]
    return tracing() or disabled or jax.debug_nans.value or jax.debug_infs.value


class _Programs(Generic[Result]):
    """One function of one problem and its static arguments, with an executable for each signature."""

    def __init__(self, function: Callable[..., Result], problem: HasMemo, static: dict[str, Hashable]) -> None:
        self._function = function
        self._problem = problem
        self._static = static
        self._jits: dict[bool, Wrapped] = {}
        self._executables: dict[_Signature, Compiled] = {}
        self._locks: dict[_Signature, threading.Lock] = {}
        self._latest: Compiled | None = None
        self._expected: Compiled | None = None

    def plain_jit(self, fusing: bool) -> Wrapped:
        """The function under `jax.jit` with no compiler options, which only an outermost program may have."""
        if fusing in self._jits:
            return self._jits[fusing]

        def bound(*arrays: object) -> Result:
            token = _FUSING.set(fusing)
            try:
                return self._function(self._problem, *arrays, **self._static)
            finally:
                _FUSING.reset(token)

        bound.__name__ = self._function.__name__
        return self._jits.setdefault(fusing, jax.jit(bound))

    def run(self, arrays: tuple[object, ...]) -> Result:
        """Call the executable that fits `arrays`."""
        # An executable checks its arguments far faster than Python can, but is slow to refuse them. So one is
        # tried unchecked only while the calls keep coming to it.
        if (expected := self._expected) is not None:
            try:
                return expected(*arrays)
            except (TypeError, ValueError):
                pass
        executable = self.executable(arrays)
        self._expected = executable if self._latest in (None, executable) else None
        self._latest = executable
        try:
            return executable(*arrays)
        except ValueError:
            # An array is committed to another device, which `jit` follows. Any other fault will come again.
            return self.plain_jit(False)(*arrays)

    def executable(self, arrays: tuple[object, ...]) -> Compiled:
        """The executable for `arrays`. The first thread to ask builds it, and the others wait."""
        signature = _signature(arrays)
        if (found := self._executables.get(signature)) is not None:
            return found
        with self._locks.setdefault(signature, threading.Lock()):
            if signature not in self._executables:
                start_waiting_jobs()
                with notice.compiling():
                    executable = self._build(signature)
                require_memory_to_run(executable)
                self._executables[signature] = executable
        return self._executables[signature]

    def _build(self, signature: _Signature) -> Compiled:
        if fusion_is_safe():
            with suppress(jax.errors.JaxRuntimeError):  # XLA may refuse a fused kernel. Another fault will come again.
                return self._load_or_compile(signature, fusing=True)
        return self._load_or_compile(signature, fusing=False)

    def _load_or_compile(self, signature: _Signature, *, fusing: bool) -> Compiled:
        tree, leaves, _ = signature
        shapes = jax.tree.unflatten(tree, [jax.ShapeDtypeStruct(*leaf) for leaf in leaves])
        memo = memo_of(self._problem)
        if digest_of not in memo:
            memo[digest_of] = digest_of(self._problem)
        kinds = [(shape, str(dtype)) for shape, dtype in leaves]
        ingredients = memo[digest_of] and (memo[digest_of], sorted(self._static.items()), kinds, fusing)
        recipe = Recipe(self._function, jax.tree.structure((shapes, {})), ingredients)

        def trace() -> Traced:
            traced = self.plain_jit(fusing).trace(*shapes)
            finish_tracing()
            return traced

        return load_or_compile(trace, recipe, compiler_options())


def _signature(arrays: tuple[object, ...]) -> _Signature:
    leaves, tree = jax.tree.flatten(arrays)
    typed = [leaf if hasattr(leaf, "dtype") else jax.typeof(leaf) for leaf in leaves]
    return tree, tuple([(leaf.shape, leaf.dtype) for leaf in typed]), jax.enable_x64.value
