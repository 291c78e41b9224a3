"""A seven-joint arm from its URDF, for ioc-ppl through frax and for Crocoddyl through Pinocchio.

Crocoddyl is no dependency of the tests: `pip install crocoddyl`.
"""

import time
import warnings
from functools import cache
from importlib.resources import files

import jax
import jax.numpy as jnp
import numpy as np

import ioc_ppl as ioc

with warnings.catch_warnings(action="ignore"):  # It recommends settings for its own benchmarks.
    import frax

URDF = str(files("frax") / "assets/franka_panda/panda.urdf")
ROBOT = frax.Robot(URDF)
DT, HORIZON = 0.04, 25
REST = np.array([0, -0.52, 0, -2.36, 0, 1.75, 0])
X0 = np.append(REST, np.zeros(7))
TORQUES = np.array([87.0] * 4 + [12.0] * 3)
THETA = {"goal": 10, "speed": 0.3, "shoulder": 0.004, "wrist": 0.05, "end": 50}
ANGLES = [f"q{joint}" for joint in range(7)]


def goal(seed: int) -> np.ndarray:
    return REST + np.random.default_rng(seed).uniform(-0.9, 0.9, 7)


def dynamics(x, u, dt):
    q, v = x[:7], x[7:]
    v += dt * jnp.linalg.solve(ROBOT.mass_matrix(q), u - ROBOT.centrifugal_coriolis_vector(q, v))
    return jnp.concatenate([q + dt * v, v])


@cache
def problem() -> ioc.Problem:
    def features(x, u, goal):
        parts = {"goal": x[:7] - goal, "speed": x[7:], "shoulder": u[:4], "wrist": u[4:]}
        return {name: jnp.sum(part**2) for name, part in parts.items()}

    return ioc.Problem(
        states=ANGLES + [f"v{joint}" for joint in range(7)],
        inputs=[f"torque{joint}" for joint in range(7)],
        dynamics=dynamics,
        features=features,
        terminal_features=lambda x, goal: {"end": jnp.sum((x[:7] - goal) ** 2) + 0.1 * jnp.sum(x[7:] ** 2)},
        constraints=lambda x, u: jnp.concatenate([u - TORQUES, -u - TORQUES]),
        context={"goal": REST},
        dt=DT,
    )


def recordings(seed: int = 0) -> list[ioc.Demonstrations]:
    """Three goals, each with three repeats of the angles."""
    noise_sd = dict.fromkeys(ANGLES, 0.002)
    return [
        ioc.simulate(problem(), THETA, X0, HORIZON, context={"goal": goal(own)}, count=3, noise_sd=noise_sd, seed=own)
        for own in range(3 * seed, 3 * seed + 3)
    ]


def controller_steps(iterations: int | None, count: int = 1000) -> list[float]:
    """The seconds of each call, with noisy readings and a goal that jumps every 50 steps."""
    controller, x, seconds = ioc.Controller(problem(), THETA, HORIZON, iterations=iterations), X0, []
    controller(x)
    controller.reset()
    advance, rng = jax.jit(dynamics), np.random.default_rng(0)
    for step in range(count):
        reading, target = x + 0.002 * rng.standard_normal(14), goal(step // 50)
        start = time.perf_counter()
        torques = controller(reading, {"goal": target})
        seconds.append(time.perf_counter() - start)
        x = np.asarray(advance(x, torques, DT))
        assert step % 50 < 49 or np.abs(x[:7] - target).max() < 0.02
    return seconds


class Crocoddyl:
    """Its `SolverBoxFDDP` on the same task, built once."""

    def __init__(self, target: np.ndarray) -> None:
        import crocoddyl
        import pinocchio

        self._robot = robot = pinocchio.buildModelFromUrdf(URDF)
        robot.gravity.setZero()
        state = crocoddyl.StateMultibody(robot)

        def stage(on_states: list[float], on_inputs: np.ndarray | None, dt: float) -> object:
            costs = crocoddyl.CostModelSum(state)
            terms = {"x": (np.repeat(on_states, 7), crocoddyl.ResidualModelState(state, np.append(target, 0 * target)))}
            if on_inputs is not None:
                terms["u"] = on_inputs, crocoddyl.ResidualModelControl(state)
            for name, (weights, residual) in terms.items():
                square = crocoddyl.ActivationModelWeightedQuad(2 * weights / (dt or 1))
                costs.addCost(name, crocoddyl.CostModelResidual(state, square, residual), 1.0)
            rates = crocoddyl.DifferentialActionModelFreeFwdDynamics(state, crocoddyl.ActuationModelFull(state), costs)
            model = crocoddyl.IntegratedActionModelEuler(rates, dt)
            model.u_lb, model.u_ub = -TORQUES, TORQUES
            return model

        running = stage([THETA["goal"], THETA["speed"]], np.repeat([THETA["shoulder"], THETA["wrist"]], [4, 3]), DT)
        last = stage([THETA["end"], 0.1 * THETA["end"]], None, 0.0)
        self.solver = crocoddyl.SolverBoxFDDP(crocoddyl.ShootingProblem(X0, [running] * HORIZON, last))
        self.solver.problem.nthreads = 1  # as `solve` has
        self.solver.th_stop = 1e-10

    def solve(self) -> np.ndarray:
        """The inputs, from a cold start."""
        assert self.solver.solve([X0] * (HORIZON + 1), [np.zeros(7)] * HORIZON, 200)
        return np.array(self.solver.us)
