"""What ioc-ppl is timed against: the paper's TLS solver, and random-walk MH around IPOPT.

Both take recorded inputs (D, N, m) of the model's own task, and hold the first weight at the model's
value. They look at no other entry of its `theta`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi
import numpy as np
from scipy.optimize import nnls

from .models import Model
from .reference import WARM, Optimum, Reference, Transcription, ipopt

_NOISE_FLOOR = 1e-2
_ROUNDS = 30


def step_covariance(recorded: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """The residuals' covariance (m, m). A channel with no scatter gets 0.01 of the noisiest one's sd."""
    residuals = (recorded - inputs).reshape(-1, recorded.shape[2])
    cov = residuals.T @ residuals / len(residuals)
    return cov + np.diag(np.maximum(_NOISE_FLOOR**2 * cov.diagonal().max() - cov.diagonal(), 0.0))


def misfit(recorded: np.ndarray, inputs: np.ndarray, cov: np.ndarray) -> float:
    """Σ_d ‖U − U_d‖², in the step covariance `cov`."""
    residuals = recorded - inputs
    return float((residuals @ np.linalg.inv(cov) * residuals).sum())


class TlsFit(NamedTuple):
    theta: np.ndarray
    inputs: np.ndarray
    cov: np.ndarray
    converged: bool


class ScholtesTls:
    """Minimise `misfit` subject to the KKT conditions, with complementarity relaxed to −λg ≤ ε.

    Args:
        relaxations: the values of ε, each solved from the last one's solution. The paper tunes them for
            each experiment; for the best time, try the last one alone too.
    """

    def __init__(self, model: Model, *, relaxations: Sequence[float] = (1e-2, 1e-8), tolerance: float = 1e-8):
        self.model, self._relaxations, parts = model, relaxations, Transcription(model)
        multipliers = casadi.SX.sym("multipliers", parts.limits.numel())
        equalities = casadi.vertcat(parts.defects, parts.equalities)
        costates = casadi.SX.sym("costates", equalities.numel())
        lagrangian = parts.cost + casadi.dot(multipliers, parts.limits) + casadi.dot(costates, equalities)
        variables = casadi.vertcat(parts.inputs, parts.states)
        stationarity = casadi.gradient(lagrangian, variables)
        unknowns = casadi.vertcat(parts.theta, multipliers, costates)

        mean = casadi.SX.sym("mean", model.inputs, model.horizon)
        precision = casadi.SX.sym("precision", model.inputs, model.inputs)
        residuals = casadi.reshape(parts.inputs, mean.shape) - mean
        known = casadi.vertcat(parts.x0, parts.constants)
        program: dict[str, Any] = {
            "x": casadi.vertcat(variables, unknowns),
            "p": casadi.vertcat(known, casadi.vec(mean), casadi.vec(precision)),
            "f": casadi.dot(residuals, precision @ residuals),
            "g": casadi.vertcat(-multipliers * parts.limits, parts.limits, equalities, stationarity),
        }
        self._cold, self._warm = (
            ipopt(program, tolerance, max_iter=500),
            ipopt(program, tolerance, max_iter=500, **WARM),
        )
        self._rollout = casadi.rootfinder(
            "rollout", "newton", {"x": parts.states, "p": casadi.vertcat(parts.inputs, known), "g": parts.defects}
        )
        regressors = casadi.jacobian(stationarity, unknowns)
        self._regressors = casadi.Function("regressors", [variables, known], [regressors, parts.limits])

        self._known = np.concatenate([model.x0, model.constants])
        self._first_weight, self._limits = variables.numel(), parts.limits.numel()
        self._lower, self._upper = np.full((2, program["x"].numel()), [[-np.inf], [np.inf]])
        self._lower[self._first_weight :][: len(model.theta) + self._limits] = 0.0
        self._lower[self._first_weight] = self._upper[self._first_weight] = model.theta[0]
        self._rows = np.arange(program["g"].numel())

    def inverse_kkt(self, recorded: np.ndarray) -> np.ndarray:
        """The weights that bring the mean demonstration closest to stationarity."""
        return self._start(recorded)[self._first_weight :][: len(self.model.theta)]

    def _start(self, recorded: np.ndarray) -> np.ndarray:
        model, mean = self.model, recorded.mean(0).ravel()
        states = self._rollout(np.tile(model.x0, model.horizon), np.concatenate([mean, self._known])).full().ravel()
        variables = np.concatenate([mean, states])
        regressors, limits = (part.full() for part in self._regressors(variables, self._known))
        # A limit may be active if noise of two standard errors could bring the mean demonstration to it.
        shaken = np.concatenate([2 * recorded.std(0).ravel() / np.sqrt(len(recorded)), 0 * states])
        margin = np.abs(self._regressors(variables + shaken, self._known)[1].full() - limits)
        free = np.concatenate([[False], np.ones(len(model.theta) - 1, bool), (limits + margin > -1e-8).ravel()])

        weights, costates = regressors[:, : len(free)], regressors[:, len(free) :][:, : len(states)]
        adjoint = -np.linalg.solve(costates[len(mean) :], weights[len(mean) :])
        reduced = weights[: len(mean)] + costates[: len(mean)] @ adjoint
        beta = np.zeros(len(free))
        beta[0] = model.theta[0]
        beta[free] = nnls(reduced[:, free], -reduced[:, 0] * beta[0])[0]
        start = np.concatenate([variables, beta, adjoint @ beta])
        return np.pad(start, (0, len(self._lower) - len(start)))

    def fit(self, recorded: np.ndarray, cov: np.ndarray | None = None, *, alternate: bool = False) -> TlsFit:
        """Start from the mean demonstration and inverse KKT.

        Args:
            cov: (m, m); by default that of the residuals from the mean demonstration.
            alternate: whether to estimate `cov` again from the fit, and refit, until it settles.
        """
        mean = recorded.mean(0)
        cov = step_covariance(recorded, mean) if cov is None else np.atleast_2d(cov)
        solver, start = self._cold, {"x0": self._start(recorded)}
        relaxations = self._relaxations
        for _ in range(_ROUNDS):
            known = np.concatenate([self._known, mean.ravel(), len(recorded) * np.linalg.inv(cov).ravel()])
            for relaxation in relaxations:
                found = solver(
                    **start,
                    p=known,
                    lbx=self._lower,
                    ubx=self._upper,
                    lbg=np.where(self._rows < 2 * self._limits, -np.inf, 0.0),
                    ubg=np.where(self._rows < self._limits, relaxation, 0.0),
                )
                converged, solver = solver.stats()["success"], self._warm
                start = {"x0": found["x"], "lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}
            variables = found["x"].full().ravel()
            theta, inputs = variables[self._first_weight :][: len(self.model.theta)], variables[: mean.size]
            fit = TlsFit(theta, inputs.reshape(mean.shape), cov, converged)
            cov, relaxations = step_covariance(recorded, fit.inputs), relaxations[-1:]
            if not alternate or np.abs(np.linalg.solve(fit.cov, cov) - np.eye(len(cov))).max() < 1e-4:
                return fit
        return fit._replace(converged=False)


class RandomWalk:
    """Metropolis–Hastings on the free weights, under a flat prior on θ ≥ 0 and Gaussian noise.

    The chains start at the TLS fit, with a proposal shaped by its Gauss–Newton covariance. Warm-up tunes
    the proposal's size to 30% acceptance. Each proposal costs one warm solve.
    """

    def __init__(self, model: Model, *, tolerance: float = 1e-8) -> None:
        self._reference, self._tls = Reference(model, tolerance=tolerance), ScholtesTls(model)

    def sample(
        self,
        recorded: np.ndarray,
        cov: np.ndarray | None = None,
        *,
        draws: int = 1000,
        warmup: int = 500,
        chains: int = 4,
        seed: int = 0,
    ) -> np.ndarray:
        """Draws of θ, (chains, draws, q). The step covariance `cov` is held; by default it is TLS's."""
        fit = self._tls.fit(recorded, cov)
        start = self._reference.solve(fit.theta)
        shape = self._proposal_shape(fit, start, len(recorded))
        rng = np.random.default_rng(seed)
        kept = np.empty((chains, warmup + draws, len(fit.theta)))
        for chain in kept:
            theta, optimum, size = fit.theta, start, 2.38 / np.sqrt(len(shape))
            current = misfit(recorded, optimum.inputs, fit.cov)
            for step in range(len(chain)):
                proposal, chance = theta + np.append(0.0, size * shape @ rng.standard_normal(len(shape))), 0.0
                if proposal.min() >= 0 and (trial := self._reference.solve(proposal, guess=optimum)).converged:
                    proposed = misfit(recorded, trial.inputs, fit.cov)
                    chance = np.exp(min(0.0, (current - proposed) / 2))
                    if rng.random() < chance:
                        theta, optimum, current = proposal, trial, proposed
                if step < warmup:
                    size *= np.exp((chance - 0.3) / (step + 1) ** 0.6)
                chain[step] = theta
        return kept[:, warmup:]

    def _proposal_shape(self, fit: TlsFit, optimum: Optimum, count: int) -> np.ndarray:
        steps = np.diag(1e-3 * fit.theta + 1e-5 * fit.theta.max())[1:]
        slopes = np.array(
            [(self._reference.solve(fit.theta + s, guess=optimum).inputs - optimum.inputs) / s.sum() for s in steps]
        )
        information = count * np.einsum("ikm,mn,jkn->ij", slopes, np.linalg.inv(fit.cov), slopes)
        return np.linalg.cholesky(np.linalg.inv(information))
