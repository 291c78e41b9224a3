"""The tilt's effect on the recordings of a fit."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from ioc_ppl._control.problem import Problem
from ioc_ppl._data.arrays import TINY
from ioc_ppl._runtime import compiled
from ioc_ppl._types import Array, Float, Whole

from ..least_squares import LeastSquares
from ..tilt import TiltResponse, dots
from .fit import Fit
from .quadratic import tilt_response

_COLUMNS = 8  # Tilts are taken this many at a time, so that one compilation serves any number.
_POWER_ITERATIONS = 10


@compiled
def _power_iteration(
    problem: Problem, squares: LeastSquares, response: TiltResponse, tilts: Array, kept: Array, count: Whole
) -> tuple[Array, Array]:
    """Multiply by the information `count` times. Each product is cut to `kept`, and normalised before the next."""

    def multiply(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        lengths = jnp.sqrt(dots(response.folding, carry[1], carry[1])) + TINY
        motion = response.displace(carry[1] / jnp.where(index > 0, lengths, 1.0))
        return motion, kept * response.displace_transposed(squares.forces(squares.columns(motion)))

    return lax.fori_loop(0, count, multiply, (jnp.zeros((*response.sensors.shape[:3], tilts.shape[3])), tilts))


def _in_batches(fit: Fit, tilts: np.ndarray, kept: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    width = tilts.shape[-1]
    padded = np.pad([tilts, np.broadcast_to(kept, tilts.shape)], [(0, 0)] * 4 + [(0, -width % _COLUMNS)])
    response = tilt_response(fit.given, fit.goal, fit.response)
    batches = [
        _power_iteration(fit.study.problem, fit.least_squares, response, batch[0], batch[1], count)
        for batch in np.split(padded, padded.shape[-1] // _COLUMNS, axis=-1)
    ]
    motion, information = (np.concatenate(parts, axis=-1)[..., :width] for parts in zip(*batches, strict=True))
    return motion, information


def tilt_effects(
    fit: Fit, tilts: Float[np.ndarray, "T R m k"]
) -> tuple[Float[np.ndarray, "T R signals k"], Float[np.ndarray, "T R m k"]]:
    """The motion of the signals under each column of tilts, and the data's information times that column."""
    return _in_batches(fit, tilts, np.ones(()), 1)


def largest_shifts(fit: Fit) -> Float[np.ndarray, "T m"]:
    """By how many standard errors at most each input's unit tilt moves the mean recording."""
    live, m = fit.study.recordings.live, fit.unknowns.tilt.shape[2]
    own = live[:, :, None, None] * np.eye(m)
    # An irregular start, which no symmetry of the task makes orthogonal to the leading direction.
    first = own * (1 + np.cos(fit.study.recordings.steps**2.0))[..., None, None]
    squares = (_in_batches(fit, first, own, _POWER_ITERATIONS)[1] ** 2).sum((1, 2))
    return np.nan_to_num(np.asarray(fit.study.folding.gather(squares)) ** 0.25)
