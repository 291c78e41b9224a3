"""What a proposal is given, and what it returns."""

from typing import NamedTuple

from .._control.problem import Problem
from .._control.solver import Start
from .._model.network import NetworkData
from .._types import Array, Float
from .adaptation import Tuning
from .guide import Frame, Guide
from .state import Chain, Position


class Draws(NamedTuple):
    """Standard normal values, enough for any one proposal, and a key for a proposal that needs more."""

    shared: Float[Array, "candidates q+f+dof"]
    own: Float[Array, "T L"]
    tilt: Float[Array, "T R m"]
    key: Array


class Setting(NamedTuple):
    problem: Problem
    data: NetworkData
    guide: Guide
    tuning: Tuning
    frame: Frame
    chain: Chain
    draws: Draws


class Proposal(NamedTuple):
    position: Position
    log_ratio: Float[Array, " T"]  # each task's part of log q(old | new) − log q(new | old), with any Jacobian
    start: Start  # of the forward solve there
    frame: Frame  # at its slack
