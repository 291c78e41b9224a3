"""Problems that aren't built in. Each is made once, so that tests share its compiled code."""

from dataclasses import replace
from functools import cache

import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist
from scipy import signal

import ioc_ppl as ioc
from ioc_ppl._results.estimate import details_of


def changed(data, **parts):
    """The same demonstrations, with some parts replaced."""
    kept = {name: getattr(data, name) for name in ("inputs", "states", "outputs", "x0", "context")}
    return ioc.Demonstrations(**kept | parts)


def trolley_ode(x, u):
    return jnp.array([x[1], u[0] - 0.3 * x[1] - 0.5 * jnp.sin(x[0])])


def trolley_features(x, u, goal):
    return {"error": (x[0] - goal) ** 2, "speed": x[1] ** 2, "effort": u[0] ** 2}


TROLLEY_THETA = np.array([4.0, 1.0, 0.5])
TROLLEY_FIX = {"error": 4.0}


def make_trolley(**changes):
    """A damped trolley on a wavy track, with a goal that differs between tasks and a limit on its force."""
    arguments = {
        "states": ["position", "velocity"],
        "inputs": ["force"],
        "dynamics": ioc.discretize(trolley_ode),
        "dt": 0.15,
        "features": trolley_features,
        "constraints": lambda x, u, limit: [u[0] - limit, -u[0] - limit],
        "context": {"goal": 1.5, "limit": 2.0},
    }
    return ioc.Problem(**arguments | changes)


trolley = cache(make_trolley)


def trolley_data(seed=0, count=10, sd=0.1, theta=TROLLEY_THETA, **context):
    """Twenty steps of recorded force."""
    return ioc.simulate(trolley(), theta, [0, 0], 20, count=count, noise_sd={"force": sd}, context=context, seed=seed)


def correlated(seed, coefficient=0.95):
    rng, clean = np.random.default_rng(seed), trolley_data(sd=0)
    errors = signal.lfilter([np.sqrt(1 - coefficient**2)], [1, -coefficient], rng.standard_normal((10, 220, 1)), axis=1)
    return changed(clean, inputs=clean.inputs + 0.1 * errors[:, -20:])


def with_outliers(seed):
    rng, data = np.random.default_rng(seed), trolley_data(seed)
    shape = data.inputs.shape
    return changed(data, inputs=data.inputs + 2.0 * (rng.spawn(1)[0].random(shape) < 0.05) * rng.choice([-1, 1], shape))


ARM_THETA = np.array([1.0, 0.05, 0.02, -0.3, 4.0])
ARM_PARAMETERS = {"mass": 1.3, "target": np.array([0.4, 1.2])}


@cache
def arm():
    """A two-link arm seen only at its hand, with a signed weight, a terminal cost and unknown constants."""

    def hand(x):
        return jnp.array([jnp.cos(x[0]) + 0.8 * jnp.cos(x[0] + x[1]), jnp.sin(x[0]) + 0.8 * jnp.sin(x[0] + x[1])])

    def ode(x, u, mass):
        return jnp.array([x[2], x[3], (u[0] - 0.5 * x[2]) / mass, (u[1] - 0.5 * x[3]) / (0.5 * mass)])

    def features(x, u, target, k):
        return {
            "miss": ((hand(x) - target) ** 2).sum(),
            "shoulder": u[0] ** 2,
            "elbow": u[1] ** 2,
            "lean": x[1] * k / 20,
        }

    return ioc.Problem(
        states=["q1", "q2", "w1", "w2"],
        inputs=["t1", "t2"],
        dynamics=ioc.discretize(ode, method="euler"),
        dt=0.1,
        features=features,
        terminal_features=lambda x, target: {"miss": ((hand(x) - target) ** 2).sum(), "stop": x[2] ** 2 + x[3] ** 2},
        outputs=lambda x: dict(zip(["hand_x", "hand_y"], hand(x), strict=True)),
        parameters={"mass": dist.LogNormal(0.0, 0.5), "target": dist.Normal(jnp.array([0.5, 1.0]), 0.5)},
        signed=["lean"],
    )


def with_candidate(estimate, **changes):
    """The same estimate, with some parts of its best candidate replaced."""
    details = details_of(estimate)
    best = details.intervals.candidates[0]._replace(**changes)
    return replace(estimate, _details=details._replace(intervals=details.intervals._replace(candidates=[best])))
