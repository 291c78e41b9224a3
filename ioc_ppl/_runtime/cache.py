"""Executables kept between runs.

JAX's persistent cache is process-wide, and would store the user's other programs with the data that they close
over. This one sees only what `compiled` hands it. A program is still traced and lowered in every run: its key is a
digest of the result, so no change to a user's function, or to what it reads, can bring back stale code.
"""

import hashlib
import os
import platform
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import jax
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.stages import Compiled, Lowered, Traced

from .folder import open_folder

# A call back into Python is an address in this process, which means nothing in the next.
_HOST_CALLBACK = re.compile(r"custom_call @\w*python\w*callback")
# The lines of /proc/cpuinfo that decide which instructions XLA emits, on x86 and on Arm.
_CPU_FIELDS = ("model name", "flags", "CPU implementer", "CPU part", "Features")


def load_or_compile(traced: Traced, options: dict[str, str | bool]) -> Compiled:
    """The executable of a traced function: from the folder if it is there, and else compiled and stored."""
    # Lowering also registers the LAPACK routines that a stored executable calls.
    lowered, folder = traced.lower(), open_folder()
    if folder is None or _HOST_CALLBACK.search(module := lowered.as_text()):
        return lowered.compile(options)
    device = _default_device()
    key = _key(traced, lowered, module, options, device)
    executable = None
    if (content := folder.read(key)) is not None:
        with suppress(Exception):  # Unpickling can raise anything. The entry is then replaced.
            executable = deserialize_and_load(content, lowered.in_tree, lowered.out_tree, device.client, [device])
    if executable is None:
        executable = lowered.compile(options)
        with suppress(Exception):  # Not every executable can be serialised, and each backend refuses in its own way.
            folder.write(key, serialize(executable)[0])
    folder.trim()
    return executable


def _default_device() -> jax.Device:
    chosen = jax.config.values["jax_default_device"]
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def _key(traced: Traced, lowered: Lowered, module: str, options: dict[str, str | bool], device: jax.Device) -> str:
    """A digest of all that the executable depends on."""
    versions = sys.version, jax.__version__, jaxlib.__version__, device.client.platform_version
    machine = device.platform, device.device_kind, device.id, _processor(), os.environ.get("XLA_FLAGS")
    digest = hashlib.sha256(repr((versions, machine, sorted(options.items()), _interface(lowered))).encode())
    digest.update(module.encode())
    # Newer releases of JAX keep large constants beside the module, as arguments that they mark in this way.
    if "jax.const" in module:
        for constant in _constants(traced.jaxpr):
            digest.update(f"{constant.dtype}{constant.shape}".encode() + constant.tobytes())
    return digest.hexdigest()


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
