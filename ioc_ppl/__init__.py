"""Inverse optimal control from noisy recordings, with honest uncertainty."""

import jax

from ._control.problem import Problem
from ._data.demonstrations import Demonstrations
from ._errors import InputError

jax.config.update("jax_enable_x64", True)

__all__ = ["Demonstrations", "InputError", "Problem"]
