"""`ioc-ppl demo`."""

from argparse import Namespace

import pandas as pd

from .._api.fits import fit_kkt, fit_map, fit_tls
from .._api.sampling import sample
from .._results.arviz_compat import arviz
from ..systems import spring_damper
from .text import say

_COUNT, _LEVEL = 10, 0.1  # the demonstrations and the middle noise level of the paper's experiments


def run(arguments: Namespace) -> None:
    """Simulate a built-in system, and compare the fits with its true weights."""
    system = spring_damper()
    problem = system.problem
    data = system.demonstrations(_COUNT, _LEVEL, arguments.seed)
    # Only ratios can be known, so the first weight is reported at its true value. That doesn't change any fit.
    first, *free = problem.weights
    fix = {first: float(system.theta[0])}
    say(f"Spring-damper: {_COUNT} simulated demonstrations, with {_LEVEL:.0%} noise on the force.")
    say(f"Weights are reported with {first} = {fix[first]:g}. Sampling ...")

    posterior = sample(problem, data, fix=fix, seed=arguments.seed)
    diagnostics = arviz().summary(posterior, var_names=["theta"], coords={"weight": free})
    say(f"\nArviZ's summary of the posterior\n{diagnostics.to_string()}")

    fits = {
        "inverse KKT": fit_kkt(problem, data, fix=fix),
        "MAP": fit_map(problem, data, posterior=posterior),
        "TLS": fit_tls(problem, data, posterior=posterior),
    }
    table = pd.DataFrame({"truth": system.theta} | {name: fit.theta for name, fit in fits.items()}, problem.weights)
    say(f"\nWeights (MAP and TLS start from the posterior mean)\n{table.to_string(float_format='{:.3f}'.format)}")
