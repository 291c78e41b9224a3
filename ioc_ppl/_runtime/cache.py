"""Executables kept between runs.

JAX's persistent cache is process-wide, and would store the user's other programs with the data that they close
over. This one sees only what `compiled` hands it. An executable's key is a digest of the lowered program, so no change
to a user's function, or to what it reads, can bring back stale code. Tracing and lowering take seconds, though, so a
second, small entry leads from the program's recipe to that key.
"""

import os
import pickle
import platform
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.stages import Compiled, Lowered, Traced
from jax.tree_util import PyTreeDef

from .folder import open_folder
from .recipe import Digester, Recipe, recipe_key

# A call back into Python is an address in this process, which means nothing in the next.
_HOST_CALLBACK = re.compile(r"custom_call @\w*python\w*callback")
# Lowering registers the native routines that a program calls. `_register_routines` does so for these.
_UNREGISTERED_ROUTINE = re.compile(r"custom_call @(?!lapack_d(potrf|trsm|syevd|getrf)_ffi\b)")
# The lines of /proc/cpuinfo that decide which instructions XLA emits, on x86 and on Arm.
_CPU_FIELDS = ("model name", "flags", "CPU implementer", "CPU part", "Features")


def load_or_compile(trace: Callable[[], Traced], recipe: Recipe, options: dict[str, str | bool]) -> Compiled:
    """The executable of a function: from the folder if it is there, and else compiled and stored."""
    if (folder := open_folder()) is None:
        return trace().lower().compile(options)
    device = _default_device()
    target = _target(options, device)

    def load(key: str, arguments: PyTreeDef, results: PyTreeDef) -> Compiled:
        return deserialize_and_load(folder.read(key) or b"", arguments, results, device.client, [device])

    shortcut = recipe_key(recipe, target)
    if shortcut is not None and (way := folder.read(shortcut)) is not None:
        with suppress(Exception):  # An entry may be missing or unloadable in any way. It is then replaced.
            key, results, calls_routines = pickle.loads(way)
            if calls_routines:
                _register_routines()
            executable = load(key, recipe.arguments, results)
            folder.trim()
            return executable

    traced = trace()
    lowered = traced.lower()
    module = lowered.as_text()
    if _HOST_CALLBACK.search(module):
        return lowered.compile(options)
    # JAX 0.12 keeps large constants beside the module, as arguments that it marks in this way.
    constants = list(_constants(traced.jaxpr)) if "jax.const" in module else []
    key = Digester(None).digest((repr((target, _interface(lowered))), module, constants))
    try:
        executable = load(key, lowered.in_tree, lowered.out_tree)
    except Exception:  # The entry is missing, or can't be loaded.
        executable = lowered.compile(options)
        with suppress(Exception):  # Not every executable can be serialised, and each backend refuses in its own way.
            folder.write(key, serialize(executable)[0])
    # Tracing may have imported a module that had been edited in the meantime, so the recipe is checked again.
    if shortcut is not None and shortcut == recipe_key(recipe, target) and not _UNREGISTERED_ROUTINE.search(module):
        with suppress(Exception):  # A result's structure may hold what can't be pickled.
            folder.write(shortcut, pickle.dumps((key, lowered.out_tree, "custom_call" in module)))
    folder.trim()
    return executable


@cache
def _register_routines() -> None:
    """Lower a call of each LAPACK routine, as a run that loads all its programs otherwise never would."""

    def calls(matrix: jax.Array) -> tuple[jax.Array, ...]:
        factor = jax.lax.linalg.cholesky(matrix)
        return jax.lax.linalg.triangular_solve(factor, matrix), *jax.lax.linalg.eigh(matrix), *jax.lax.linalg.lu(matrix)

    with jax.enable_x64(True):
        jax.jit(calls).lower(jax.ShapeDtypeStruct((2, 2), jnp.float64))


def _default_device() -> jax.Device:
    chosen = jax.config.values["jax_default_device"]
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def _target(options: dict[str, str | bool], device: jax.Device) -> tuple[object, ...]:
    """The compiler and the machine."""
    versions = sys.version, jax.__version__, jaxlib.__version__, device.client.platform_version
    machine = device.platform, device.device_kind, device.id, _processor(), os.environ.get("XLA_FLAGS")
    return versions, machine, sorted(options.items())


def _interface(lowered: Lowered) -> list[object]:
    """What the module's text leaves out: the unused arguments, which ones are used, and JAX's own types."""
    arguments = [(jax.tree_util.keystr(path), leaf) for path, leaf in jax.tree.leaves_with_path(lowered.args_info)]
    module = lowered.compiler_ir()
    assert module is not None
    main = next(symbol for symbol in module.body.operations if symbol.attributes["sym_name"].value == "main")
    return [
        [(name, leaf.shape, str(leaf.dtype)) for name, leaf in arguments],
        [str(argument.location) for argument in main.arguments],
        [(leaf.shape, str(leaf.dtype), leaf.weak_type) for leaf in jax.tree.leaves(lowered.out_info)],
    ]


def _constants(program: Jaxpr | ClosedJaxpr) -> Iterator[np.ndarray]:
    """Every constant in `program` and in the programs inside it."""
    opened = program.jaxpr if isinstance(program, ClosedJaxpr) else program
    operands = [*(atom for equation in opened.eqns for atom in equation.invars), *opened.outvars]
    for value in [*getattr(program, "consts", ()), *(atom.val for atom in operands if isinstance(atom, Literal))]:
        is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        yield np.asarray(jax.random.key_data(value) if is_key else value)
    for equation in opened.eqns:
        for setting in equation.params.values():
            for inner in setting if isinstance(setting, tuple | list) else [setting]:
                if isinstance(inner, Jaxpr | ClosedJaxpr):
                    yield from _constants(inner)


@cache
def _processor() -> list[str]:
    """The CPU's model and features, since machines may share a home folder. Where they are unknown, the host's name."""
    try:
        lines = Path("/proc/cpuinfo").read_text(errors="replace").splitlines()
    except OSError:
        lines = []
    features = sorted({line for line in lines if line.startswith(_CPU_FIELDS)})
    return [platform.system(), platform.machine(), *(features or [platform.node()])]
