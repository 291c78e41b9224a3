"""Whether a run of the sampler can fit in memory."""

from .._control.arguments import plan_values
from .._model.study import Study
from .._runtime import require_memory

_SCALARS = 12  # in a draw beside its arrays: the acceptances, the slack and the like
_COPIES = 2  # of each draw: the chain's own, and the posterior's
_PER_CHAIN = 300  # floats' worth of a chain's seed and its place in the threads' queue
_PER_SWEEP = 0.25  # floats' worth of the chains' lists of batches


def check_memory(
    study: Study, count: int, own: int, *, chains: int = 1, warmup: int = 0, predictive: bool = False
) -> None:
    """Raise `InputError` if `count` draws over all chains can't fit, or that many chains or sweeps of warm-up.

    Args:
        own: how many values the pooling adds to each draw.
    """
    others = len(study.noise.channel_of) ** 2 + len(study.recordings.owner) + 2 * len(study.problem.weights) + _SCALARS
    each = _COPIES * (own + others) + predictive * (study.recordings.values.size + others)
    fewer = "leave out predictive=True" if predictive else "use fit_tls, which keeps none"
    require_memory(chains, "chains", _PER_CHAIN + each, "Ask for fewer: four are usual.")
    require_memory(warmup, "sweeps of warmup", _PER_SWEEP, "Ask for fewer: a few hundred are usual.")
    require_memory(count, "draws", each, f"Ask for at most {{most}} draws over all chains, or {fewer}.")


def trajectory_values(study: Study) -> int:
    """How many values the trajectories add to a draw."""
    padded = len(study.recordings.horizons) * (study.horizon + 1)
    return min(padded, study.recordings.live.size) * plan_values(study.problem)
