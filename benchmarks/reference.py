"""The forward problem in CasADi, for IPOPT or fatrop: SX expressions, multiple shooting, and a solver built once."""

from types import SimpleNamespace
from typing import Any, NamedTuple

import casadi
import numpy as np

from .models import Function, Model

WARM = {"warm_start_init_point": "yes", "mu_init": 1e-8} | {
    f"warm_start_{name}": 1e-9 for name in ("bound_push", "slack_bound_push", "mult_bound_push")
}
"""IPOPT's options for a start at a nearby solution."""


def ipopt(program: dict[str, Any], tolerance: float, **options: Any) -> casadi.Function:
    """A silent IPOPT for `program`, which treats bounds on single variables as such."""
    settings: Any = {"print_level": 0, "sb": "yes", "tol": tolerance, "bound_relax_factor": 0.0} | options
    outer: dict[str, Any] = {
        "print_time": False,
        "detect_simple_bounds": True,
        "show_eval_warnings": False,
        "calc_lam_p": False,
    }
    return casadi.nlpsol("solver", "ipopt", program, {**outer, "ipopt": settings})


def _elementwise(function: Function) -> Function:
    return lambda value: np.frompyfunc(function, 1, 1)(value) if isinstance(value, np.ndarray) else function(value)


_NAMES = "sin", "cos", "tan", "tanh", "exp", "log", "sqrt"
_MATH = SimpleNamespace(**{name: _elementwise(getattr(casadi, name)) for name in _NAMES})


def _call(function: Function | None, *vectors: casadi.SX) -> Any:
    """A model's function, on NumPy arrays of scalar expressions."""
    if function is None:
        return casadi.SX(0, 1)
    arrays = [np.fromiter(vector.elements(), dtype=object, count=vector.numel()) for vector in vectors]
    return casadi.vertcat(*function(_MATH, *arrays))


def _defect(model: Model, dt: Any, x: casadi.SX, u: casadi.SX, following: casadi.SX, constants: casadi.SX) -> casadi.SX:
    def change(at: casadi.SX) -> casadi.SX:
        return dt * _call(model.dynamics, at, u, constants)

    if model.method is None:
        return _call(model.dynamics, x, u, constants) - following
    if model.method == "rk4":
        first = change(x)
        second = change(x + first / 2)
        third = change(x + second / 2)
        return x + (first + 2 * second + 2 * third + change(x + third)) / 6 - following
    return x + change({"euler": x, "backward_euler": following}[model.method]) - following


class Transcription:
    """A model over its horizon, as expressions in `inputs` (u_0 … u_{N-1}) and `states` (x_1 … x_N).

    Attributes:
        theta, x0, constants, duration: the other symbols. The last is empty unless it is chosen.
        cost, defects, limits, equalities: `limits` holds the running constraints, step by step, and then
            the terminal ones.
    """

    def __init__(self, model: Model) -> None:
        self.theta, self.x0 = casadi.SX.sym("theta", len(model.theta)), casadi.SX.sym("x0", len(model.x0))
        self.constants = constants = casadi.SX.sym("c", len(model.constants))
        inputs = [casadi.SX.sym(f"u{k}", model.inputs) for k in range(model.horizon)]
        states = [self.x0] + [casadi.SX.sym(f"x{k + 1}", len(model.x0)) for k in range(model.horizon)]
        self.inputs, self.states = casadi.vertcat(*inputs), casadi.vertcat(*states[1:])
        steps = list(zip(states, inputs, strict=False))

        self.duration = casadi.SX.sym("T", int(bool(model.duration)))
        dt = self.duration / model.horizon if model.duration else model.dt
        features = [_call(model.features, x, u, constants) * (dt if model.duration else 1) for x, u in steps]
        features.append(_call(model.terminal_features, states[-1], constants))
        self.cost = sum(casadi.dot(self.theta[: row.numel()], row) for row in features if row.numel())
        self.defects = casadi.vertcat(*(_defect(model, dt, *steps[k], x, constants) for k, x in enumerate(states[1:])))
        running = casadi.vertcat(*(_call(model.constraints, x, u, constants) for x, u in steps))
        self.running_limits = running.numel()
        self.limits = casadi.vertcat(running, _call(model.terminal_constraints, states[-1], constants))
        self.equalities = _call(model.terminal_equalities, states[-1], constants)


class Optimum(NamedTuple):
    """The fields of `ioc_ppl.Trajectory`, and IPOPT's own multipliers for a warm start."""

    states: np.ndarray
    inputs: np.ndarray
    multipliers: np.ndarray
    cost: float
    converged: bool
    duration: float
    duals: Any


class Reference:
    """A model's forward solver. For another horizon, pass `dataclasses.replace(model, horizon=...)`."""

    def __init__(self, model: Model, *, tolerance: float = 1e-11, **options: Any) -> None:
        self.model, parts = model, Transcription(model)
        bounds = [model.duration[0] - parts.duration, parts.duration - model.duration[1]] if model.duration else []
        limits = casadi.vertcat(parts.limits, *bounds)
        program: dict[str, Any] = {
            "x": casadi.vertcat(parts.inputs, parts.states, parts.duration),
            "p": casadi.vertcat(parts.theta, parts.x0, parts.constants),
            "f": parts.cost,
            "g": casadi.vertcat(limits, parts.equalities, parts.defects),
        }
        self._running_limits = parts.running_limits
        self._lower = casadi.DM(np.where(np.arange(program["g"].numel()) < limits.numel(), -np.inf, 0.0))
        self._cold, self._warm = ipopt(program, tolerance, **options), ipopt(program, tolerance, **WARM | options)

    def solve(self, theta: Any = None, x0: Any = None, *, constants: Any = None, guess: Any = None) -> Optimum:
        """A local minimum. What is None is the model's own.

        Args:
            guess: anything with `states` and `inputs`; an `Optimum` gives a warm start. Without one the
                start is at rest in x0, as for `ioc_ppl.solve`.
        """
        model = self.model
        theta, x0 = model.theta if theta is None else theta, model.x0 if x0 is None else x0
        known = np.concatenate([theta, x0, model.constants if constants is None else constants])
        cut = model.horizon * model.inputs
        if guess is None:
            start = np.concatenate([np.zeros(cut), np.tile(x0, model.horizon)])
        else:
            start = np.concatenate([np.ravel(guess.inputs), np.ravel(guess.states[1:])])
        if model.duration:
            start = np.append(start, np.prod(model.duration) ** 0.5 if guess is None else guess.duration)
        solver, duals = (self._warm, guess.duals) if isinstance(guess, Optimum) else (self._cold, 0.0)
        found = solver(x0=start, p=known, lbg=self._lower, ubg=0.0, lam_g0=duals)
        variables = found["x"].full().ravel()
        return Optimum(
            np.vstack([x0, variables[cut:][: model.horizon * len(x0)].reshape(model.horizon, -1)]),
            variables[:cut].reshape(model.horizon, -1),
            found["lam_g"].full()[: self._running_limits].reshape(model.horizon, -1),
            float(found["f"]),
            solver.stats()["success"],
            variables[-1] if model.duration else model.dt * model.horizon,
            found["lam_g"],
        )


class Fatrop:
    """A model's own task for fatrop, an interior-point solver that works by stages. It needs explicit dynamics."""

    def __init__(self, model: Model, *, tolerance: float = 1e-8) -> None:
        parts, steps, n = Transcription(model), model.horizon, len(model.x0)
        states, inputs = [parts.x0, *casadi.vertsplit(parts.states, n)], casadi.vertsplit(parts.inputs, model.inputs)
        width, start = parts.running_limits // steps, casadi.SX.sym("start", n)
        variables, rows = [], []
        for k in range(steps):
            variables += [states[k], inputs[k]]
            rows += [(-parts.defects[k * n : (k + 1) * n], True)] + [(parts.x0 - start, True)] * (k == 0)
            rows += [(parts.limits[k * width : (k + 1) * width, :], False)]
        rows += [(parts.limits[parts.running_limits :, :], False), (parts.equalities, True)]
        equality = [equal for row, equal in rows for _ in range(row.numel())]
        program: dict[str, Any] = {
            "x": casadi.vertcat(*variables, states[-1]),
            "p": casadi.vertcat(parts.theta, start, parts.constants),
            "f": parts.cost,
            "g": casadi.vertcat(*(row for row, _ in rows)),
        }
        options: dict[str, Any] = {"structure_detection": "auto", "equality": equality, "print_time": False}
        options |= {"calc_lam_p": False, "fatrop": {"print_level": 0, "tol": tolerance}}
        self._solver = casadi.nlpsol("solver", "fatrop", program, options)
        at_rest = np.concatenate([np.tile([*model.x0, *np.zeros(model.inputs)], steps), model.x0])
        given = {"x0": at_rest, "p": np.concatenate([model.theta, model.x0, model.constants])}
        given |= {"lbg": np.where(equality, 0.0, -np.inf), "ubg": np.zeros(len(equality))}
        self._arguments = {name: casadi.DM(value) for name, value in given.items()}

    def cost(self) -> float:
        """Solve from rest, as `ioc_ppl.solve` does."""
        return float(self._solver(**self._arguments)["f"])
