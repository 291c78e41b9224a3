"""One three-joint arm, from other tools. Run `python -m benchmarks.sources [SOURCE ...]` with the cache off.

They need `pip install mujoco-mjx sympy jaxadi`.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

import ioc_ppl as ioc

from .designs import print_table
from .speed import race, timed

LENGTH, MASS, INERTIA, DT = 0.3, 1.0, 0.01, 0.04  # of each link, whose mass is at its middle; it moves in a level plane


def from_mjx() -> Callable[..., Any]:
    import mujoco
    from mujoco import mjx

    link = f'<joint axis="0 0 1"/><inertial pos="{LENGTH / 2} 0 0" mass="{MASS}" diaginertia="{f"{INERTIA} " * 3}"/>'
    bodies = f'<body pos="{LENGTH} 0 0">{link}' * 3 + "</body>" * 3
    options = f'<option timestep="{DT}" gravity="0 0 0"><flag constraint="disable"/></option>'
    model = mjx.put_model(mujoco.MjModel.from_xml_string(f"<mujoco>{options}<worldbody>{bodies}</worldbody></mujoco>"))
    data = mjx.make_data(model)

    def dynamics(x, u):
        moved = mjx.step(model, data.replace(qpos=x[:3], qvel=x[3:], qfrc_applied=u))
        return jnp.concatenate([moved.qpos, moved.qvel])

    return dynamics


def from_sympy() -> Callable[..., Any]:
    import sympy

    q, v = (sympy.Matrix(sympy.symbols(f"{name}:3")) for name in "qv")
    mass, joint = sympy.zeros(3), sympy.zeros(2, 1)
    for heading in np.cumsum(list(q)):
        link = LENGTH * sympy.Matrix([sympy.cos(heading), sympy.sin(heading)])
        moving, turning = (joint + link / 2).jacobian(q), sympy.Matrix([heading]).jacobian(q)
        mass += MASS * moving.T * moving + INERTIA * turning.T * turning
        joint += link
    bias = (mass * v).jacobian(q) * v - (v.T * mass * v).jacobian(q).T / 2
    terms = sympy.lambdify([list(q), list(v)], [mass, bias], "jax", cse=True)

    def dynamics(x, u):
        mass, bias = terms(x[:3], x[3:])
        speed = x[3:] + DT * jnp.linalg.solve(mass, u - bias[:, 0])
        return jnp.concatenate([x[:3] + DT * speed, speed])

    return dynamics


def from_casadi() -> Callable[..., Any]:
    import casadi
    import jaxadi

    q, v, u = (casadi.SX.sym(name, 3) for name in "qvu")
    mass, joint = 0, 0
    for heading in casadi.vertsplit(casadi.cumsum(q)):
        link = LENGTH * casadi.vertcat(casadi.cos(heading), casadi.sin(heading))
        moving, turning = casadi.jacobian(joint + link / 2, q), casadi.jacobian(heading, q)
        mass += MASS * moving.T @ moving + INERTIA * turning.T @ turning
        joint += link
    bias = casadi.jtimes(mass @ v, q, v) - casadi.gradient(v.T @ mass @ v, q) / 2
    speed = v + DT * casadi.solve(mass, u - bias)
    step = jaxadi.convert(casadi.Function("step", [casadi.vertcat(q, v), u], [casadi.vertcat(q + DT * speed, speed)]))
    return lambda x, u: step(x, u)[0]


SOURCES = {"sympy": from_sympy, "casadi": from_casadi, "mjx": from_mjx}


def row(name: str) -> list[str]:
    problem = ioc.Problem(
        states=[f"{kind}{joint}" for kind in "qv" for joint in range(3)],
        inputs=[f"torque{joint}" for joint in range(3)],
        dynamics=SOURCES[name](),
        features=lambda x, u: {"goal": jnp.sum((x[:3] - 0.8) ** 2), "speed": jnp.sum(x[3:] ** 2), "effort": u @ u},
    )
    solve = partial(ioc.solve, problem, [10, 0.3, 0.1], np.zeros(6), 25)
    first, plan = timed(solve)
    return [name, f"{first:.0f}", f"{1e3 * race(solve, repeats=10)[0]:.2g}", f"{plan.cost:.8f}"]


if __name__ == "__main__":
    print_table(["", "the first `solve`, s", "a later one, ms", "its cost"], map(row, sys.argv[1:] or SOURCES))
