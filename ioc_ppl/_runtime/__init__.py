"""How the package uses JAX and the machine: process-wide settings, code that is compiled once and kept, and memory."""

from .ahead import compiling_ahead, core_count, usable_cores
from .compilation import HasMemo, compiled, may_fuse, memo_of, tracing
from .forking import refuse_forked
from .memory import require_memory
from .notice import notice
from .settings import configure

__all__ = [
    "HasMemo",
    "compiled",
    "compiling_ahead",
    "configure",
    "core_count",
    "may_fuse",
    "memo_of",
    "notice",
    "refuse_forked",
    "require_memory",
    "tracing",
    "usable_cores",
]
