"""How the package uses JAX: its process-wide settings, and code that is compiled once and kept."""

from .compilation import HasMemo, compiled, may_fuse, memo_of, tracing
from .settings import configure

__all__ = ["HasMemo", "compiled", "configure", "may_fuse", "memo_of", "tracing"]
