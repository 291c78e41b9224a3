"""Refusing a subset of the features that leaves an input undetermined. Such a cost would explain any recording."""

import numpy as np

from ioc_ppl._model.study import Study
from ioc_ppl._model.weights import normalized
from ioc_ppl._search.essential import refuse_free_inputs
from ioc_ppl._search.objective import Goal
from ioc_ppl._search.starts import even_shares
from ioc_ppl._types import Bool

from .calibrate import calibrate, curvatures, variable_sizes
from .fit import Fit, Mpec
from .tracking import track
from .unsolved import resting_start

_NEGLIGIBLE = 1e-9  # a pivot or a force, in the solver's scales


def require_single_optimum(study: Study) -> None:
    """Raise `InputError` if the study holds weights at zero without which an input costs nothing."""
    if study.present.all() or not (tracked := track(Mpec(study), study.parameter_prior.centre)).solved:
        return
    if (freed := curvatures(tracked, variable_sizes(tracked)).freed).any():
        refuse_free_inputs(study, freed & _free_at_an_optimum(tracked))


@np.errstate(over="ignore")  # Inputs that nothing determines may have run off.
def _free_at_an_optimum(tracked: Fit) -> Bool[np.ndarray, " m"]:
    """Limits may determine an input that no feature does, as in bang-bang control, and so may the dynamics."""
    study = tracked.study
    unknowns = tracked.unknowns._replace(shares=normalized(even_shares(tracked.study)))
    start = resting_start(study, unknowns.x0)
    found = tracked.mpec.search(Goal(calibrate(tracked)), unknowns, start, tracked.point.noise).behaviour
    n = len(study.problem.states)
    cost, sizes = study.folding.repeat(found.start.scales)
    cost = np.asarray(cost)[:, None, None]
    sizes = sizes[:, None, n:]
    flat = _NEGLIGIBLE * found.system.factor.softness * cost > sizes**2
    # An input that has strayed onto a limit, which then pushes back with no force, could leave it again for free.
    grips = np.abs(found.system.normals[..., n:]) * (found.system.stiffness > 0)[..., None]
    forces = (np.abs(found.start.point.multipliers[..., None]) * grips).sum(2)
    free = study.folding.gather((flat | grips.any(2) & (forces * sizes < _NEGLIGIBLE * cost)).any(1), "any")
    # The limits can be met, as tracking has shown. So where no optimum is found, the inputs have run off to infinity.
    return np.asarray(free.any(0) | ~found.converged.all())
