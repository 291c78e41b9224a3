"""Checks of what `to_casadi` gives."""

import shutil
import subprocess

import casadi
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ioc_ppl as ioc
from ioc_ppl._control.problem import functions_of


def assert_same_functions(problem, theta, parameters=None, centre=0.0, points=3, **context):
    exported, own, rng = (
        ioc.to_casadi(problem, theta, parameters=parameters),
        functions_of(problem),
        np.random.default_rng(1),
    )
    theta = np.asarray(theta, float)
    ours = {
        "dynamics": own.dynamics.at,
        "cost": lambda *point: theta[: own.features.size] @ own.features.at(*point),
        "constraints": own.constraints.at,
        "terminal_cost": lambda known, x, _: theta[own.terminal_weights] @ own.terminal_features.at(known, x),
        "terminal_constraints": lambda known, x, _: own.terminal_constraints.at(known, x),
        "terminal_equalities": lambda known, x, _: own.terminal_equalities.at(known, x),
    }
    x, u = casadi.SX.sym("x", len(problem.states)), casadi.SX.sym("u", len(problem.inputs))
    p = casadi.SX.sym("p", len(exported.pack()))
    for name, function in ours.items():
        value = getattr(exported, name)(*([x, p] if name.startswith("terminal") else [x, u, p]))
        theirs = casadi.Function("both", [x, u, p], [value, casadi.jacobian(value, casadi.vertcat(x, u))])
        both = jax.jit(lambda *at, f=function: (f(*at), jnp.hstack(jax.jacfwd(f, (1, 2))(*at))))
        for k in range(points):
            point = centre + rng.standard_normal(x.numel()), rng.standard_normal(u.numel())
            known = {"k": k, "dt": problem.dt, **problem.context, **context, **(parameters or {})}
            for found, expected in zip(theirs(*point, exported.pack(k, **context)), both(known, *point), strict=True):
                np.testing.assert_allclose(found.full().ravel(), np.ravel(expected), 1e-10, 1e-10, err_msg=name)


def assert_compiles(exported, source, x, u):
    if not shutil.which("cc"):
        pytest.skip("There is no C compiler.")
    library = source.with_suffix(".so")
    subprocess.run(["cc", "-shared", "-fPIC", source, "-o", library, "-lm"], check=True)
    for name in ("dynamics", "cost", "constraints"):
        found, expected = (
            f(x, u, exported.pack()).full() for f in (casadi.external(name, str(library)), getattr(exported, name))
        )
        np.testing.assert_allclose(found, expected, 1e-10, 1e-10)
