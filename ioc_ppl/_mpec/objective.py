"""The objective of MAP and TLS, and its Gauss–Newton model.

Given the unknowns, the forward solver meets the KKT conditions with the stationarity residual equal to
the tilt. The paper's penalty on that residual is then ½‖tilt/slack‖², and a slack of zero makes it TLS.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._control.problem import Problem
from .._control.solver import Start
from .._control.stages import Tracking
from .._model import parameters
from .._model.likelihood import (
    NoiseState,
    Whitener,
    block_weights,
    factorize,
    log_likelihood,
    residuals,
    whiten,
    whiten_transposed,
)
from .._model.priors import Beliefs, log_input_prior, log_ratio_prior
from .._model.study import Calibration, Study, Unknowns
from .._runtime import compiled
from .response import Response, respond


class Goal(NamedTuple):
    """One of the problems on the way to an estimate."""

    study: Study
    calibration: Calibration
    slack: float = 0.0
    beliefs: Beliefs | None = None  # the priors on the weights and inputs, which TLS goes without
    tracking: Tracking | None = None  # relaxes optimality: the demonstrator is also pulled towards the data


class PriorTerms(NamedTuple):
    """The log prior, with its gradient and a positive curvature."""

    value: float
    gradient: np.ndarray  # in the shares and the free parameters
    curvature: np.ndarray
    input_gradient: Any  # (T, R, m), or zero
    input_curvature: Any


@compiled
def _prior_terms(problem: Problem, beliefs: Beliefs | None, scale: Array, vector: Array, inputs: Array) -> PriorTerms:
    def shared(vector: Array) -> Array:
        shares, free = jnp.split(vector, [len(scale)])
        return parameters.log_prior(problem, free) + (log_ratio_prior(beliefs, shares / scale) if beliefs else 0.0)

    value, gradient = jax.value_and_grad(shared)(vector)
    if beliefs is None or beliefs.inputs is None:
        return PriorTerms(value, gradient, -jax.hessian(shared)(vector), 0.0, 0.0)
    own, slope = jax.value_and_grad(log_input_prior, 1)(beliefs, inputs)
    # Row sums of the Hessian: exact for independent entries, and the search corrects for the rest.
    _, bend = jax.jvp(lambda u: jax.grad(log_input_prior, 1)(beliefs, u), (inputs,), (jnp.ones_like(inputs),))
    return PriorTerms(value + own, gradient, -jax.hessian(shared)(vector), slope, jnp.abs(bend))


@dataclass(frozen=True, eq=False)
class Candidate:
    """Values of the unknowns and of the noise, with the forward solutions there."""

    goal: Goal
    unknowns: Unknowns
    response: Response
    noise: NoiseState
    whitener: Whitener

    @classmethod
    def at(cls, goal: Goal, unknowns: Unknowns, starts: Start, noise: NoiseState) -> "Candidate":
        response = respond(goal.study, goal.calibration, unknowns, starts, goal.tracking)
        return cls(goal, unknowns, response, noise, factorize(goal.study.noise.grouped, noise))

    def moved_to(self, unknowns: Unknowns, goal: Goal | None = None) -> "Candidate":
        """Solve again, from these solutions and so on their branch."""
        goal = goal or self.goal
        response = respond(goal.study, goal.calibration, unknowns, self.response.start, goal.tracking)
        return Candidate(goal, unknowns, response, self.noise, self.whitener)

    def with_noise(self, noise: NoiseState) -> "Candidate":
        return Candidate(
            self.goal, self.unknowns, self.response, noise, factorize(self.goal.study.noise.grouped, noise)
        )

    @property
    def solved(self) -> bool:
        return bool(self.response.converged.all())

    @property
    def theta(self) -> np.ndarray:
        return self.goal.calibration.theta(self.unknowns.shares)

    @cached_property
    def errors(self) -> np.ndarray:
        return residuals(self.goal.study.noise.grouped, self.response.signals)

    @cached_property
    def start_offset(self) -> np.ndarray:
        """(T, start_count): the unknown part of x0, in standard deviations of its prior."""
        study, calibration = self.goal.study, self.goal.calibration
        offset = study.unknown_start * (self.unknowns.x0 - calibration.start_centre) / calibration.start_spread
        return offset[:, : study.start_count]

    @cached_property
    def prior(self) -> PriorTerms:
        study, beliefs = self.goal.study, self.goal.beliefs
        vector = np.concatenate([self.unknowns.shares, self.unknowns.free])
        if not self.unknowns.free.size and (beliefs is None or (not beliefs.named and beliefs.inputs is None)):
            return PriorTerms(0.0, np.zeros(len(vector)), np.zeros((len(vector),) * 2), 0.0, 0.0)
        inputs = self.response.signals[:, :, : len(study.problem.inputs)]
        terms = _prior_terms(study.problem, beliefs, self.goal.calibration.weight_scale, vector, inputs)
        value, gradient, curvature, *rest = (np.asarray(part) for part in terms)
        if not np.isfinite(value + gradient.sum() + curvature.sum()):
            return PriorTerms(-np.inf, np.zeros_like(gradient), np.zeros_like(curvature), 0.0, 0.0)
        size = np.concatenate([np.ones(len(study.signed)), study.parameter_prior.spread])
        strength, axes = np.linalg.eigh(curvature * size * size[:, None])
        return PriorTerms(float(value), gradient, (axes * np.abs(strength)) @ axes.T / size / size[:, None], *rest)

    @cached_property
    def value(self) -> float:
        """The negative log posterior; infinite if a solve failed."""
        if not self.solved:
            return np.inf
        fit = log_likelihood(self.goal.study.noise.grouped, self.whitener, self.errors).sum()
        penalty = ((self.unknowns.tilt / self.goal.slack) ** 2).sum() if self.goal.slack else 0.0
        return float((penalty + (self.start_offset**2).sum()) / 2 - fit - self.prior.value)

    @cached_property
    def _weights(self) -> tuple[np.ndarray, np.ndarray, float]:
        observations = self.goal.study.noise.grouped
        white = whiten(observations, self.whitener, self.errors)
        weights, real = block_weights(observations, white)
        return white, weights[:, :, None, None], real

    @property
    def unexplained(self) -> float:
        """Half the weighted sum of the groups' squared residuals."""
        white, weights, _ = self._weights
        return float((weights * white**2).sum() / 2)

    @property
    def real_curvature(self) -> float:
        """The share of `resist` that is curvature of the likelihood; below one for heavy tails."""
        return self._weights[2]

    def _as_forces(self, white: np.ndarray) -> np.ndarray:
        study = self.goal.study
        by_group = whiten_transposed(study.noise.grouped, self.whitener, self._weights[1] * white)
        forces = np.zeros((*self.response.signals.shape, white.shape[-1]))
        by_task = by_group if len(by_group) == len(forces) else study.recordings.by_task(by_group)
        forces[:, :, study.recordings.channels] = by_task
        return forces

    @cached_property
    def attraction(self) -> np.ndarray:
        """(T, R, signals, 1): minus the gradient of the objective in the signals."""
        forces = self._as_forces(self._weights[0])
        forces[:, :, : len(self.goal.study.problem.inputs), 0] += self.prior.input_gradient
        return forces

    def resist(self, motion: np.ndarray) -> np.ndarray:
        """The objective's Gauss–Newton Hessian in the signals, times `motion` (T, R, signals, columns)."""
        observations, m = self.goal.study.noise.grouped, len(self.goal.study.problem.inputs)
        seen = motion[:, :, observations.channels][observations.owner]
        forces = self._as_forces(whiten(observations, self.whitener, seen))
        if np.ndim(self.prior.input_curvature):
            forces[:, :, :m] += self.prior.input_curvature[..., None] * motion[:, :, :m]
        return forces


def effects(candidate: Candidate) -> np.ndarray:
    """(q,): by how many standard errors each share moves the recordings, per unit."""
    jacobian = candidate.response.jacobian[..., : len(candidate.unknowns.shares)]
    return np.sqrt(np.abs((jacobian * candidate.resist(jacobian)).sum((0, 1, 2))))


def inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(T, a, b): each task's inner products of the columns of (T, ..., a) and (T, ..., b)."""
    size = math.prod(left.shape[1:-1])
    return left.reshape(len(left), size, left.shape[-1]).mT @ right.reshape(len(right), size, right.shape[-1])
