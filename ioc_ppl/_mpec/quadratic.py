"""The Gauss–Newton model around a candidate, and its minimum under linear bounds.

A step is one vector: the shared unknowns (a move within Σ|w| = 1, then the free parameters), followed
by each task's x0. The tilts and the starts are eliminated task by task, so work is linear in the tasks.
"""

from typing import NamedTuple

import numpy as np

from .._model.parameters import support_bounds
from .._model.priors import SHARE_SPREAD
from .._model.study import Unknowns
from .objective import Candidate, inner
from .tilt import displace_transposed, solve_tilt

# A step that is stopped at a change of the active set goes this many standard errors beyond it, so that
# the next model is that of the other side.
_OVERSHOOT = 1e-6
_NEAR_KINK = 0.6  # standard errors
_MOST_BOUNDS = 60


class Step(NamedTuple):
    unknowns: Unknowns
    gain: float  # the predicted fall of the objective
    crossings: int  # how many limits are predicted to enter or leave the active set


def tangent_basis(shares: np.ndarray) -> np.ndarray:
    """(q, q − 1): moves of one share each, with the largest making up the sum."""
    largest, signs = np.argmax(np.abs(shares)), np.where(shares < 0, -1.0, 1.0)
    basis = np.eye(len(shares))
    basis[largest] = -signs * signs[largest]
    return basis[:, np.arange(len(shares)) != largest]


class Quadratic:
    """The model. `hold` names what stays put: "shares", or "shared" for the parameters too.

    Attributes:
        basis: (q + parameters, d), the shared coordinates' directions.
        lift: the same with a task's x0 appended, to multiply a Jacobian with.
        spread: (d,), their sizes under the prior.
        information: (T, d + starts, d + starts), of each task's data, with its tilt eliminated.
    """

    def __init__(self, candidate: Candidate, hold: str = "") -> None:
        self.candidate = candidate
        study, unknowns = candidate.goal.study, candidate.unknowns
        q, free, starts = len(unknowns.shares), len(unknowns.free), study.start_count
        moves = tangent_basis(unknowns.shares)[:, : 0 if hold else None]
        moving = 0 if hold == "shared" else free
        self.size = moves.shape[1] + moving
        self.lift = np.zeros((q + free + starts, self.size + starts))
        self.lift[:q, : moves.shape[1]] = moves
        self.lift[q : q + moving, moves.shape[1] : self.size] = np.eye(moving)
        self.lift[q + free :, self.size :] = np.diag(candidate.goal.calibration.start_spread[:starts])
        self.basis = self.lift[: q + free, : self.size]
        self.spread = np.concatenate([np.full(moves.shape[1], SHARE_SPREAD), study.parameter_prior.spread[:moving]])

        jacobian = candidate.response.jacobian @ self.lift
        forces = np.concatenate([candidate.resist(jacobian), candidate.attraction], axis=-1)
        products = inner(jacobian, forces)
        self._bounds, self._margin_slopes = share_bounds(candidate), candidate.response.margin_jacobian @ self.lift
        self.ridge, self._tilt_gain = None, 0.0
        if slack := candidate.goal.slack:
            coupling = displace_transposed(candidate, forces)
            coupling[..., -1] -= unknowns.tilt / slack**2
            self.ridge = solve_tilt(candidate, slack**-2, coupling)
            taken = inner(coupling, self.ridge)
            products, self._tilt_gain = products - taken[:, :-1], taken[:, -1, -1].sum() / 2
        self.information, descent = products[..., :-1], products[..., -1]
        self.prior_curvature = self.basis.T @ candidate.prior.curvature @ self.basis
        shared = descent[:, : self.size].sum(0) + candidate.prior.gradient @ self.basis
        self.descent = np.concatenate([shared, (descent[:, self.size :] - candidate.start_offset).ravel()])

    def _solve(self, damping: float, right: np.ndarray) -> np.ndarray:
        """The damped Hessian's inverse, times the columns of `right`."""
        d, information = self.size, self.information
        matrix = information[:, :d, :d].sum(0) + self.prior_curvature
        # Damping in the prior's own sizes holds back the directions that the data say least about.
        matrix = matrix + np.diag((1e-3 + damping) / self.spread**2 + (1e-13 + 1e-3 * damping) * matrix.diagonal())
        if len(right) == d:
            return _balanced_solve(matrix, right)
        starts = information.shape[1] - d
        own = information[:, d:, d:] * (1 + (1e-13 + 1e-3 * damping) * np.eye(starts))
        inverse, coupling = np.linalg.inv(own + (1 + 1e2 * damping) * np.eye(starts)), information[:, :d, d:]
        local = inverse @ right[d:].reshape(len(own), starts, -1)
        schur = matrix - (coupling @ inverse @ coupling.mT).sum(0)
        shared = _balanced_solve(schur, right[:d] - (coupling @ local).sum(0))
        return np.vstack([shared, (local - inverse @ coupling.mT @ shared).reshape(-1, right.shape[1])])

    def _by_task(self, step: np.ndarray) -> np.ndarray:
        count = len(self.information)
        if count == 1:
            return step[None]
        return np.hstack([step[None, : self.size].repeat(count, axis=0), step[self.size :].reshape(count, -1)])

    def step(self, damping: float, walls: bool) -> Step:
        """The minimum within the weights' bounds and, with `walls`, within the present active set."""
        candidate, response = self.candidate, self.candidate.response
        shares, d = candidate.unknowns.shares, self.size
        bounds = self._bounds
        normals, room = bounds @ self.basis[: len(shares)], np.maximum(bounds @ shares, 0.0)
        margin_slopes = self._margin_slopes
        step = free_step = self._solve(damping, self.descent[:, None])[:, 0]
        held: list[tuple[int, ...]] = []  # (bound,) or (task, row, limit)
        pushes = np.zeros(0)
        while True:
            margins = response.margins + (margin_slopes @ self._by_task(step)[:, None, :, None])[..., 0]
            crossed = (margins < 0) & (response.margins > margins)
            broken: list[tuple[int, ...]] = [(int(i),) for i in np.flatnonzero(room + normals @ step[:d] < 0)]
            broken += [tuple(index) for index in np.argwhere(crossed)] if walls else []
            new = [index for index in broken if index not in held][: _MOST_BOUNDS + len(bounds) - len(held)]
            if not new:
                break
            held += new
            rows, offsets = np.zeros((len(held), len(step))), np.zeros(len(held))
            for i, index in enumerate(held):
                if len(index) == 1:
                    rows[i, :d], offsets[i] = normals[index], room[index]
                else:
                    rows[i, :d], offsets[i] = margin_slopes[index][:d], response.margins[index]
                    rows[i, d:].reshape(len(margins), -1)[index[0]] = margin_slopes[index][d:]
            beyond = _OVERSHOOT * np.array([len(index) > 1 for index in held])
            step, pushes = _project(free_step, rows, offsets, beyond, self._solve(damping, rows.T))
        zeroed = [index[0] for index, push in zip(held, pushes, strict=True) if len(index) == 1 and push > 0]
        return Step(self.unknowns_after(step, damping, bounds[zeroed]), self._gain(step, damping), int(crossed.sum()))

    def across_nearest_kink(self) -> Unknowns | None:
        """A point just beyond a nearby change of the active set, behind which a lower minimum may hide.

        None if there is no such change, or if there are so many that the objective is as good as smooth.
        """
        slopes, margins = self._margin_slopes[..., : self.size], self.candidate.response.margins
        shared = np.eye(len(self.descent), self.size)
        yielding = self._solve(0.0, shared)
        swing = np.sqrt(np.abs((slopes @ yielding[: self.size] * slopes).sum(-1)))
        distance = np.where(swing > 0, margins / np.maximum(swing, 1e-300), np.inf)
        near = (distance > 1e-4) & (distance < _NEAR_KINK)
        if not 0 < near.sum() <= 3:
            return None
        index = np.unravel_index(np.where(near, distance, np.inf).argmin(), distance.shape)
        step = -(distance[index] + _NEAR_KINK) * yielding @ slopes[index] / swing[index]
        return self.unknowns_after(step, 0.0, self._bounds[:0])

    def _gain(self, step: np.ndarray, damping: float) -> float:
        each, shared = self._by_task(step), step[: self.size]
        bend = (each[:, None] @ self.information @ each[..., None]).sum() + shared @ self.prior_curvature @ shared
        return float(
            self.descent @ step - (bend + (step[self.size :] ** 2).sum()) / 2 + self._tilt_gain / (1 + damping)
        )

    def unknowns_after(self, step: np.ndarray, damping: float, reached: np.ndarray) -> Unknowns:
        """Take a step. A weight whose bound of zero is among `reached` becomes exactly zero."""
        now, study = self.candidate.unknowns, self.candidate.goal.study
        q, each = len(now.shares), self._by_task(step)
        change = each @ self.lift.T
        shares = now.shares + change[0, :q]
        shares = np.where(study.signed, shares, np.maximum(shares, 0.0))
        shares[reached[np.count_nonzero(reached, axis=1) == 1].argmax(1)] = 0.0
        x0, tilt = now.x0.copy(), now.tilt
        x0[:, : study.start_count] += change[:, len(self.basis) :] * study.unknown_start[:, : study.start_count]
        if self.ridge is not None:
            tilt = tilt + self.ridge[..., -1] / (1 + damping) - (self.ridge[..., :-1] * each[:, None, None]).sum(-1)
        total = np.abs(shares).sum() or 1.0
        return Unknowns(shares / total, now.free + change[0, q : len(self.basis)], x0, tilt)


def share_bounds(candidate: Candidate) -> np.ndarray:
    """Rows a with a·shares ≥ 0: the signs, and the supports of the priors on ratios."""
    goal = candidate.goal
    unit = np.eye(len(goal.study.signed))
    rows = list(unit[~goal.study.signed])
    if goal.beliefs is not None:
        thetas = unit / goal.calibration.weight_scale
        for prior, index in zip(goal.beliefs.ratios, goal.beliefs.named, strict=True):
            for side, bound in zip((1, -1), support_bounds(prior), strict=True):
                if np.isfinite(bound) and (bound or goal.study.signed[index]):
                    inside = bound + side * 1e-9 * abs(bound)
                    rows.append(side * (thetas[index] - inside * thetas[goal.beliefs.reference]))
    return np.array(rows).reshape(-1, len(unit))


def _balanced_solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    size = np.sqrt(np.abs(matrix.diagonal()))[:, None] + 1e-150
    return np.linalg.solve(matrix / size / size.T, right / size) / size


def _project(
    step: np.ndarray, rows: np.ndarray, offsets: np.ndarray, beyond: np.ndarray, yielding: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The point nearest `step` with offsets + rows·point ≥ −beyond standard errors, and the multipliers."""
    from scipy.optimize import nnls

    gram = rows @ yielding
    size = np.sqrt(np.maximum(gram.diagonal(), 1e-100))
    lacking = -(offsets + rows @ step) / size - beyond
    if not np.abs(lacking).max() < 1e30:  # A bound that the step can't act on.
        return step, np.zeros(len(rows))
    strength, axes = np.linalg.eigh(gram / size / size[:, None])
    root = np.sqrt(np.maximum(strength, 0.0) + 1e-13)
    pushes, _ = nnls(root[:, None] * axes.T, axes.T @ lacking / root, maxiter=100 * len(rows))
    return step + yielding @ (pushes / size), pushes
