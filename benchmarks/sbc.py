"""Simulation-based calibration of the sampler. Run with `python -m benchmarks.sbc`.

Everything is drawn from the prior, and the truth's rank among the posterior's draws must be uniform. The
scales that a pilot fit would set from the data are fixed beforehand, or the prior would depend on them.
"""

import jax
import numpy as np
from numpyro import distributions as dist
from scipy import stats

import ioc_ppl as ioc
from ioc_ppl._experts.one_plan.gibbs.sampler import GibbsSampler, guiding_mode
from ioc_ppl._experts.one_plan.mpec.calibrate import rescaled
from ioc_ppl._experts.one_plan.mpec.map_problem import freeze
from ioc_ppl._experts.one_plan.mpec.restarts import total_least_squares
from ioc_ppl._mcmc.driver import run_chains
from ioc_ppl._model.settings import Settings
from ioc_ppl._model.study import Study

from .designs import SPRING, print_table

SLACK, COUNT, KEPT, THINNING = 0.5, 3, 49, 10
QUANTITIES = "speed / distance", "effort / distance", "an input", "noise variance"


def ranks(runs: int) -> np.ndarray:
    """(runs, quantities): the truth's rank, from 0 to `KEPT`."""
    problem, rng = SPRING.problem, np.random.default_rng(0)
    dof, scale = 8.0, 8.0 * SPRING.sd() ** 2
    priors = ioc.Priors(noise=dist.InverseWishart(dof, scale_matrix=np.array([[scale]])))
    anchor = freeze(total_least_squares(Study(problem, SPRING.data(0, COUNT), ioc.Noise(), priors))).fit
    calibration, found = anchor.goal.calibration, []
    for run in range(runs):
        theta = calibration.theta(rng.dirichlet(np.ones(3)))
        tilt = SLACK * calibration.tilt_scale[0] * rng.standard_normal((10, 1))
        inputs, variance = SPRING.tilted(tilt, theta), scale / rng.chisquare(dof)
        data = SPRING.recorded(inputs + np.sqrt(variance) * rng.standard_normal((COUNT, 10, 1)))
        pilot = freeze(total_least_squares(Study(problem, data, ioc.Noise(), priors)))
        goal, unknowns = rescaled(pilot.fit, calibration)
        pilot, settings = pilot._replace(fit=pilot.fit.moved(unknowns=unknowns, goal=goal)), Settings(slack=SLACK)
        model = GibbsSampler.around(guiding_mode(pilot, settings), settings)
        sites, _ = run_chains(model, chains=1, warmup=300, draws=KEPT * THINNING, seed=run)
        sites = jax.tree.map(lambda draws: draws[0, ::THINNING], sites)
        drawn = (
            *(sites["theta"][:, 1:] / sites["theta"][:, :1]).T,
            sites["inputs"][:, 0, -2, 0],
            sites["noise_cov"][:, 0, 0],
        )
        truths = *theta[1:] / theta[0], inputs[-2, 0], variance
        # An input at its limit ties with the draws that are there too.
        shake = 1e-9 * rng.standard_normal(KEPT + 1)
        found.append([(d + shake[1:] < truth + shake[0]).sum() for d, truth in zip(drawn, truths, strict=True)])
    return np.array(found)


def histograms(found: np.ndarray, bins: int) -> np.ndarray:
    return np.array([np.bincount(column * bins // (KEPT + 1), minlength=bins) for column in found.T])


if __name__ == "__main__":
    counts = histograms(ranks(1000), 10)
    rows = [
        [name, " ".join(map(str, c)), f"{stats.chisquare(c).pvalue:.2f}"]
        for name, c in zip(QUANTITIES, counts, strict=True)
    ]
    print_table(["1,000 runs", "ranks, by tenths", "p of uniformity"], rows)
