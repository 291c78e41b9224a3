"""Gauss–Newton steps from any fit, in NumPy."""

import numpy as np

from .._data.arrays import TINY
from .._model.study import Unknowns
from .._types import Float
from .local_fit import LocalFit
from .tangent import ROUNDING, damp, take_step

_MOST_SHRINKAGE = 0.95  # of a weight in one step


class Steps:
    """Gauss–Newton steps from a fit, that change some functions of the shares and the parameters by given amounts."""

    def __init__(self, fit: LocalFit) -> None:
        self._fit = fit
        model = fit.tangent
        self._model = model = model._replace(information=fit.quadratic.curvature_share * model.information)
        damped = damp(model, 0.0, np.zeros(model.size, bool))
        self._basis = np.asarray(model.basis)
        units = np.eye(len(model.descent), model.size)
        solved = np.asarray(damped.solve(np.column_stack([model.descent, units])))
        self._newton, self._inverse = solved[:, 0], solved[:, 1:]
        self._curvature = np.asarray(damped.schur)

    @property
    def directions(self) -> Float[np.ndarray, "S d"]:
        """In which a step can move the shares, the free parameters and any levels."""
        return self._basis

    def change(self, step: Float[np.ndarray, " size"]) -> Float[np.ndarray, " S"]:
        """Of the shares, the free parameters and any levels."""
        return self._basis @ step[: self._model.size]

    def gain(self, step: Float[np.ndarray, " size"]) -> float:
        return float(self._model.gain(step))

    def cost(self, step: Float[np.ndarray, " size"]) -> float:
        """Its squared length in standard errors."""
        shared = step[: self._model.size]
        return float(shared @ self._curvature @ shared)

    def cheapest(
        self, normals: Float[np.ndarray, "rows k"], amounts: Float[np.ndarray, " k"]
    ) -> Float[np.ndarray, " size"]:
        """The shortest step for these amounts."""
        normals = self._basis[: len(normals)].T @ normals
        solved = self._inverse @ normals
        gram = normals.T @ solved[: len(normals)]
        return solved @ np.linalg.solve(gram + np.diag(ROUNDING * gram.diagonal() + TINY), amounts)

    def best(
        self, normals: Float[np.ndarray, "rows k"], amounts: Float[np.ndarray, " k"]
    ) -> Float[np.ndarray, " size"]:
        """The one that gains most. A bound that it would break is held, and then the next."""
        fit = self._fit
        room = np.append(np.where(fit.study.signed, np.inf, _MOST_SHRINKAGE * fit.unknowns.shares), fit.room_of_free)
        normals = np.pad(normals, ((0, len(room) - len(normals)), (0, 0)))
        for _ in range(len(room)):
            step = self._newton + self.cheapest(normals, amounts - self.change(self._newton) @ normals)
            with np.errstate(over="ignore"):
                overshoot = -self.change(step) / (room + TINY)
            worst = np.argmax(overshoot)
            if overshoot[worst] <= 1:
                break
            normals = np.column_stack([normals, np.arange(len(room)) == worst])
            amounts = np.append(amounts, -room[worst])
            room[worst] = np.inf
        return step

    def taken(self, step: Float[np.ndarray, " size"]) -> Unknowns:
        fit = self._fit
        unknowns = take_step(fit.given, fit.goal, fit.unknowns, self._model.by_task(step) @ self._model.lift.T, False)
        return unknowns._replace(free=np.maximum(unknowns.free, fit.unknowns.free - fit.room_of_free))
