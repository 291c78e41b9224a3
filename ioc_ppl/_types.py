"""The types of arrays. Shapes are written as in jaxtyping, with the letters of docs/architecture.md.

`Float[Array, "T R m"]` is a float array of T tasks, R rows and m inputs.
"""

from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

__all__ = ["Array", "Bool", "Flag", "Float", "Int", "Scalar", "Whole"]

Array: TypeAlias = jax.Array | np.ndarray
"""Arrays are NumPy's outside compiled code and JAX's inside it, and many structures cross that border."""

Scalar: TypeAlias = Array | float
Whole: TypeAlias = Array | int
Flag: TypeAlias = Array | np.bool_ | bool
