"""Refusing a subset of the features that leaves an input undetermined. Such a cost would explain any recording."""

import numpy as np

from .._errors import InputError, quoted
from .._model.study import Study
from .._model.weights import normalized
from .._types import Bool
from .calibrate import calibrate, variable_sizes
from .essential import curvatures
from .fit import Fit, Mpec
from .objective import Goal
from .starts import even_shares
from .tracking import track
from .unsolved import resting_start

_NEGLIGIBLE = 1e-9  # a pivot or a force, in the solver's scales


def require_single_optimum(study: Study) -> None:
    """Raise `InputError` if the study holds weights at zero without which an input costs nothing."""
    if study.present.all() or not (tracked := track(Mpec(study), study.parameter_prior.centre)).solved:
        return
    if (freed := curvatures(tracked, variable_sizes(tracked)).freed).any():
        refuse_free_inputs(study, freed & _free_at_an_optimum(tracked))


def _free_at_an_optimum(tracked: Fit) -> Bool[np.ndarray, " m"]:
    """Limits may determine an input that no feature does, as in bang-bang control, and so may the dynamics."""
    study, unknowns = tracked.study, tracked.unknowns._replace(shares=normalized(even_shares(tracked.study)))
    start = resting_start(study, unknowns.x0)
    found = tracked.mpec.search(Goal(calibrate(tracked)), unknowns, start, tracked.point.noise).response.behaviour
    n, system, (cost, sizes) = len(study.problem.states), found.system, study.folding.repeat(found.start.scales)
    cost, sizes = np.asarray(cost)[:, None, None], sizes[:, None, n:]
    flat = _NEGLIGIBLE * system.factor.softness * cost > sizes**2
    # An input that has strayed onto a limit, which then pushes back with no force, could leave it again for free.
    grips = np.abs(system.normals[..., n:]) * (system.stiffness > 0)[..., None]
    forces = (np.abs(found.start.point.multipliers[..., None]) * grips).sum(2)
    free = study.folding.gather((flat | grips.any(2) & (forces * sizes < _NEGLIGIBLE * cost)).any(1), "any")
    # The limits can be met, as tracking has shown. So where no optimum is found, the inputs have run off to infinity.
    return np.asarray(free.any(0) | ~found.converged.all())


def refuse_free_inputs(study: Study, free: Bool[np.ndarray, " m"]) -> None:
    """Raise `InputError` if any input is marked."""
    if inputs := [name for name, marked in zip(study.problem.inputs, free, strict=True) if marked]:
        absent = [name for name in study.problem.weights if name not in study.weights]
        raise InputError(
            f"Without {quoted(absent)}, the input {quoted(inputs)} is undetermined: some change of it costs nothing, "
            "so the cost has no single optimum. Keep a feature that depends on it, such as its square."
        )
