"""Levels that the data can't tell from other unknowns."""

from collections.abc import Iterator

import numpy as np

from ioc_ppl._data.arrays import TINY
from ioc_ppl._errors import quoted
from ioc_ppl._model.parameters import free_names
from ioc_ppl._report import Finding
from ioc_ppl._types import Bool, Float

from .fit import ScoredFit

_WIDE = 0.4  # A variance with this relative error has a 90% interval whose sds span a factor of two.
_ENTANGLED = 2.0  # its error, over what that would be if all else were known
_PARTNER = 0.8  # of the strongest correlation with it


def level_names(fit: ScoredFit) -> list[str]:
    """Of the open levels, as a summary has them. A correlation of two channels has an empty one."""
    layout = fit.likelihood.layout
    names = [quantity.row(label) for quantity, label in layout.entries]
    names += [f"noise[{channel}]" for channel in fit.study.noise.labels]
    return [names[index] if index < len(names) else "" for index in np.flatnonzero(fit.likelihood.open)]


def in_question(fit: ScoredFit) -> Bool[np.ndarray, " open"]:
    """Which of the open levels are a result in their own right."""
    return np.array([name.partition("[")[0] in fit.likelihood.expert.in_question for name in level_names(fit)], bool)


def loosely_known(fit: ScoredFit, root: Float[np.ndarray, "S k"]) -> Bool[np.ndarray, " open"]:
    """Of the levels in question. root·rootᵀ is the covariance of the shares, the parameters and the open levels."""
    errors = np.linalg.norm(root, axis=1)[len(fit.theta) + len(fit.free) :]
    return in_question(fit) & (errors > _WIDE * fit.levels[fit.likelihood.open])


def confusions(
    fit: ScoredFit, root: Float[np.ndarray, "S k"], unbounded: Bool[np.ndarray, " open"]
) -> Iterator[Finding]:
    """The levels that have no upper bound, and the others that trade against something."""
    problem = fit.study.problem
    first = len(fit.theta) + len(fit.free)
    names = np.array([*problem.weights, *free_names(problem), *level_names(fit)], dtype=object)
    errors = np.linalg.norm(root, axis=1) + TINY
    for name in names[first:][unbounded]:
        yield Finding(
            "identifiability",
            (name,),
            f"The data set no upper bound on {name!r}: an expert who ignores that sense fits about as well.",
            "Leave the sense out, give its noise as known, or record trials with disturbances that only it reveals.",
        )
    loose = loosely_known(fit, root) & ~unbounded & (errors[first:] > _ENTANGLED * fit.resolution)
    told: list[set[str]] = []
    for index in first + np.flatnonzero(loose):
        ties = np.abs(root @ root[index]) / errors * (names != "") * (names != names[index])
        partners = list(dict.fromkeys(names[ties >= _PARTNER * ties.max()]))
        if (group := {names[index], *partners}) not in told:
            told.append(group)
            yield Finding(
                "identifiability",
                (names[index], *partners),
                f"The data can't tell {names[index]!r} from {quoted(partners)}: more of one and less of the other "
                "fit about equally well, and the intervals allow for that.",
                "Give one of them as known, or record longer trials in which the expert must follow a disturbance.",
            )
