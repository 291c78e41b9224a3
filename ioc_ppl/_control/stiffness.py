"""Whether an explicit integrator blows up along a trajectory.

The solver may well converge on such a model, since feedback tames the growth. Its optimum then says nothing about
the differential equation. So every solve is screened by a bound, and eigenvalues are computed only beyond it.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime import compiled
from .._types import Array, Bool, Flag, Float
from .cause import Cause
from .linalg import matmul
from .phases import Solution
from .problem import Problem, functions_of
from .stages import Task, known_at, step_length

# A substep h multiplies a mode of rate λ by a polynomial in z = hλ: the exponential's series, cut at this order.
_ORDERS = {"euler": 1, "rk4": 4}
# Below this |z| a mode isn't fast. RK4 is stable there, and Euler's slow gain on an oscillation is mere inaccuracy.
_FAST = {"euler": 1.0, "rk4": 2.5}
_SAFE_RK4 = 2.0  # the |z| that the advice aims for
# Dynamics that aren't from `discretize` show only their growth in a step. An integrator is suspected if a mode
# overshoots zero and grows by the first factor, or grows by the second: no sampled plant could be controlled then.
_OVERSHOOT, _EXPLOSION = 5.0, 30.0
_SQUARINGS = 3  # ‖M⁸‖^⅛ bounds the eigenvalues, and hardly depends on the states' units.
_ROUNDING = 1e-9


def _method(problem: Problem) -> str | None:
    integration = functions_of(problem).dynamics.integration
    return None if integration is None else integration.method


def _modes(problem: Problem, task: Task, variables: Float[Array, "R n+m"]) -> Float[Array, "R n n"]:
    """Each step's h·∂ode/∂x, or ∂dynamics/∂x if the ode isn't known. Padding is zero."""
    dynamics = functions_of(problem).dynamics
    n = len(problem.states)

    def row(k: Array, z: Array) -> Array:
        known = known_at(task, k)
        jacobian = jax.jacfwd(lambda x: (dynamics.ode or dynamics).at(known, x, z[n:]))(z[:n])
        step = 1.0 if dynamics.integration is None else step_length(problem, known, z) / dynamics.integration.substeps
        return jnp.where((k < task.horizon) & jnp.isfinite(jacobian).all(), step * jacobian, 0.0)

    return jax.vmap(row)(jnp.arange(len(variables)), variables)


def _beyond_bound(problem: Problem, modes: Float[Array, "R n n"]) -> Bool[Array, " R"]:
    def square(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        power, _, count = last
        return matmul(power, power), ~((power**2).sum((1, 2)) < 1), count + 1

    # A norm below one stays so when the matrix is squared, so most problems need only the first pass.
    scaled = modes / _FAST.get(_method(problem) or "", _OVERSHOOT)
    first: tuple[Array, Array, Array] = scaled, jnp.ones(len(modes), bool), jnp.array(0)
    return jax.lax.while_loop(lambda last: last[1].any() & (last[2] <= _SQUARINGS), square, first)[1]


def may_be_stiff(problem: Problem, task: Task, solution: Solution) -> Flag:
    """A screen for compiled code. Where it is false for a minimum, `stiffness` finds nothing."""
    if (method := _method(problem)) == "backward_euler":
        return jnp.array(False)
    known = solution.system.factor.transition[..., : len(problem.states)]
    return _beyond_bound(problem, _modes(problem, task, solution.point.variables) if method else known).any()


@compiled
def _screened_modes(
    problem: Problem, tasks: Task, variables: Float[Array, "T R n+m"]
) -> tuple[Float[Array, "T R n n"], Bool[Array, "T R"]]:
    modes = jax.vmap(lambda task, z: _modes(problem, task, z))(tasks, variables)
    return modes, jax.vmap(lambda rows: _beyond_bound(problem, rows))(modes)


def stiffness(problem: Problem, tasks: Task, variables: Float[Array, "T R n+m"], labels: Sequence[str]) -> Cause | None:
    """The fastest mode that the integrator makes grow though it shouldn't, if any. `labels` name the stacked tasks."""
    if (method := _method(problem)) == "backward_euler":
        return None
    modes, suspect = map(np.asarray, _screened_modes(problem, tasks, variables))
    if not suspect.any():
        return None
    z = np.linalg.eigvals(modes[suspect])
    with np.errstate(all="ignore"):
        if method is None:
            unstable = np.abs(z) > np.where(z.real < 0, _OVERSHOOT, _EXPLOSION)
        else:
            gain = np.abs(sum(z**order / math.factorial(order) for order in range(_ORDERS[method] + 1)))
            # A mode that truly grows is allowed twice its rate.
            unstable = (np.abs(z) >= _FAST[method]) & ~(gain <= np.exp(2 * z.real.clip(0)) + _ROUNDING)
    if not unstable.any():
        return None
    speeds = np.where(unstable, np.abs(z), 0.0).max(1)
    task, step = np.argwhere(suspect)[speeds.argmax()]
    known = {name: rows[task, step] for name, rows in tasks.context.items()} | {"k": step}
    dt = float(step_length(problem, known, variables[task, step]))
    return _cause(problem, speeds.max(), dt, f"at step {step}{labels[task]}")


def _cause(problem: Problem, speed: float, dt: float, where: str) -> Cause:
    if (integration := functions_of(problem).dynamics.integration) is None:
        return Cause(
            "stiff",
            f"dynamics multiplies a change of the state by {speed:.3g} {where}, as an explicit integrator does when "
            "it blows up on a stiff model.",
            "Pass discretize(ode, method='backward_euler') itself as dynamics, or discretize with more substeps.",
        )
    per_step = speed * integration.substeps
    return Cause(
        "stiff",
        f"dynamics is stiff: {where} the ode has a time scale of {dt / per_step:.3g}, on which {integration.method!r} "
        f"with steps of {dt / integration.substeps:.3g} blows up, so its trajectories aren't those of the ode.",
        "Use discretize(ode, method='backward_euler'), or 'rk4' with "
        f"substeps={np.ceil(per_step / _SAFE_RK4):.6g} or more.",
    )
