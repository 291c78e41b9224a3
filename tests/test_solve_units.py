"""Other units for a feature, a state, an input or a constraint change the solution only as they must."""

import jax.numpy as jnp
import numpy as np
import pytest

import ioc_ppl as ioc
from benchmarks.families import BANG_BANG, CURVED
from benchmarks.models import BICYCLE


def in_any_units(model, limits):
    """The model, with each quantity multiplied by a factor from the context."""

    def inside(function):
        return lambda x, u, c, states, inputs: jnp.hstack(function(jnp, x / states, u / inputs, c))

    rate, features, constraints = inside(model.dynamics), inside(model.features), inside(model.constraints)
    sizes = {"states": len(model.x0), "inputs": model.inputs, "features": len(model.theta), "limits": limits}
    return ioc.Problem(
        states=[f"x{i}" for i in range(len(model.x0))],
        inputs=[f"u{i}" for i in range(model.inputs)],
        dt=model.dt,
        dynamics=ioc.discretize(
            lambda x, u, c, states, inputs: states * rate(x, u, c, states, inputs), method=model.method
        ),
        features=lambda x, u, **known: known["features"] * features(x, u, known["c"], known["states"], known["inputs"]),
        constraints=lambda x, u, c, states, inputs, limits: limits * constraints(x, u, c, states, inputs),
        context={"c": model.constants} | {kind: np.ones(size) for kind, size in sizes.items()},
    )


@pytest.mark.parametrize(
    ("model", "limits"), [(BICYCLE, 1), (CURVED.model, 3), (BANG_BANG.model, 5)], ids=["bicycle", "curved", "linear"]
)
@pytest.mark.slow
def test_units_do_not_matter(model, limits):
    problem, rng = in_any_units(model, limits), np.random.default_rng(0)
    plain = ioc.solve(problem, model.theta, model.x0, model.horizon)
    assert plain.converged and plain.multipliers.max() > 0
    for _ in range(60):
        units = {kind: 10.0 ** rng.integers(-6, 7, len(ones)) for kind, ones in problem.context.items() if kind != "c"}
        money = 10.0 ** rng.integers(-6, 7)
        theta = money * np.array(model.theta) / units["features"]
        found = ioc.solve(problem, theta, units["states"] * model.x0, model.horizon, context=units)
        assert found.converged, units
        np.testing.assert_allclose(found.inputs / units["inputs"], plain.inputs, atol=1e-7)
        np.testing.assert_allclose(found.multipliers * units["limits"] / money, plain.multipliers, 1e-6, 1e-6)
