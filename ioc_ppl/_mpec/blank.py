"""Zeros in the shapes that a search will give, with which the programs that follow it can be compiled beforehand."""

import jax
import numpy as np

from .._control.newton import System, blank_system
from .._control.problem import signal_names
from .._control.stages import limit_count
from .._demonstrator.interface import Behaviour
from .._model.study import Study
from .unsolved import resting_start


def blank_behaviour(study: Study) -> Behaviour:
    problem, (count, n) = study.problem, study.recordings.x0.shape

    def systems(live: np.ndarray) -> System:
        one = jax.eval_shape(lambda: blank_system(live.shape[1], n + len(problem.inputs), n, limit_count(problem)))
        stacked: System = jax.tree.map(lambda leaf: np.zeros((len(live), *leaf.shape), leaf.dtype), one)
        return stacked

    signals, no = np.zeros((*study.recordings.live.shape, len(signal_names(problem)))), np.zeros(count, bool)
    start, system = resting_start(study, np.zeros((count, n))), study.folding.map(systems, study.recordings.live)
    return Behaviour(signals, no, no, no, np.zeros(count), start, system)
