"""The proposals of the re-solving moves, in the guide's whitened coordinates. Only they can change the active set.

Each is solved from the mode and not from the chain's state. So U is a function of the position, and every move can
be undone.
"""

import jax.numpy as jnp

from ioc_ppl._control.linalg import matvec, vecmat
from ioc_ppl._mcmc.randomness import DISPERSAL_WIDTH, heavy_tailed, log_tail_ratio, renewed
from ioc_ppl._mcmc.shares import have_their_signs
from ioc_ppl._types import Array, Float

from .guide import Frame, Guide, Position, frame_at
from .sites import GibbsData
from .state import Proposal, Setting

PROPOSAL_DOF = 4  # of the independent proposal, whose tails must be heavier than the posterior's
_WALK_DOF = 20  # of the Student-t that a walk keeps
_CANDIDATES = 16  # The first that has no negative weight is proposed, so mass near a bound isn't wasted.
_SLACK_STEP = 1.7  # 2.4 standard deviations of log(slack) given n values of the tilt, times √n


def draw_shapes(position: Position, frame: Frame) -> list[tuple[int, ...]]:
    """Those of the arrays of `Normals`."""
    return [(_CANDIDATES, len(position.shared) + PROPOSAL_DOF), frame.own_centre.shape, position.tilt.shape]


def whiten_shared(frame: Frame, position: Position) -> Float[Array, " q+f"]:
    """The shared unknowns, in the coordinates in which the guide is standard normal."""
    return matvec(frame.inverse_root, position.shared - frame.centre)


def _seen_part(data: GibbsData, guide: Guide, tilt: Float[Array, "T R m"]) -> Float[Array, "T rank"]:
    return data.evidence.folding.gather(vecmat(tilt.reshape(len(tilt), -1), guide.basis))


def tilt_along(data: GibbsData, guide: Guide, seen: Float[Array, "T rank"]) -> Float[Array, "T R m"]:
    """The tilt with these coordinates in the guide's basis."""
    return matvec(guide.basis, data.evidence.folding.repeat(seen)).reshape(guide.mode.tilt.shape)


def _by_task(data: GibbsData, values: Float[Array, "T R m"]) -> Float[Array, " T"]:
    return data.evidence.folding.gather(values.sum((1, 2)))


def unseen_part(data: GibbsData, guide: Guide, tilt: Float[Array, "T R m"]) -> Float[Array, "T R m"]:
    """The part of a tilt that the guide leaves to the prior."""
    return data.evidence.live * (tilt - tilt_along(data, guide, _seen_part(data, guide, tilt)))


def _own_centre(guide: Guide, frame: Frame, shared: Array) -> Float[Array, "T L"]:
    return frame.own_centre + matvec(frame.own_slope, shared - guide.mode.shared)


def _whiten_own(setting: Setting) -> Float[Array, "T L"]:
    position = setting.chain.position
    own = jnp.hstack([position.start, _seen_part(setting.data, setting.guide, position.tilt)])
    return matvec(setting.frame.own_inverse_root, own - _own_centre(setting.guide, setting.frame, position.shared))


def _place(setting: Setting, frame: Frame, position: Position, white: Array, own_white: Array) -> Position:
    """`position`, moved to these whitened coordinates."""
    shared = frame.centre + matvec(frame.root, white)
    own = _own_centre(setting.guide, frame, shared) + matvec(frame.own_root, own_white)
    start, seen = jnp.split(own, [position.start.shape[1]], axis=1)
    tilt = unseen_part(setting.data, setting.guide, position.tilt) + tilt_along(setting.data, setting.guide, seen)
    return Position(shared, start, tilt, position.slack)


def _proposal(setting: Setting, position: Position, log_ratio: Array, frame: Frame | None = None) -> Proposal:
    """`log_ratio` is each task's, or one for all together."""
    count = len(position.start)
    each = log_ratio if log_ratio.ndim else jnp.full(count, log_ratio / count)
    return Proposal(position, each, setting.guide.reference, frame or setting.frame)


def shifted(setting: Setting, white: Array, log_ratio: Array, carry_tilt: bool) -> Proposal:
    """Move the shared unknowns. The starts follow along the ridge, and so may the tilts."""
    position = setting.chain.position
    moved = _place(setting, setting.frame, position, white, _whiten_own(setting))
    return _proposal(setting, moved if carry_tilt else moved._replace(tilt=position.tilt), log_ratio)


def independence(setting: Setting, carry_tilt: bool = True, width: float = 1.0) -> Proposal:
    """The shared unknowns from a Student-t around the fit, cut to the weights' signs."""
    moments = setting.tuning.white
    standard = heavy_tailed(setting.draws.shared, PROPOSAL_DOF)
    beliefs = setting.data.evidence.beliefs
    whites = moments.centre + width * matvec(moments.root, standard)
    weights = (setting.frame.centre + matvec(setting.frame.root, whites))[:, : len(beliefs.signed)]
    first = jnp.argmax(have_their_signs(beliefs, weights))
    now = moments.whiten(whiten_shared(setting.frame, setting.chain.position)) / width
    return shifted(setting, whites[first], log_tail_ratio(standard[first], now, PROPOSAL_DOF), carry_tilt)


def disperse(setting: Setting) -> Proposal:
    """A start for a new chain. Starts must be spread wider than the posterior, or R-hat would show nothing."""
    return independence(setting, width=DISPERSAL_WIDTH)


def walk(setting: Setting) -> Proposal:
    """A random walk of the shared unknowns, whose steps grow into new draws where the posterior is nearly Gaussian."""
    moments = setting.tuning.white
    now = moments.whiten(whiten_shared(setting.frame, setting.chain.position))
    draws = setting.draws.shared.ravel()[: 2 * len(now) + _WALK_DOF]
    new, log_ratio = renewed(now, setting.tuning.steps["walk"], draws)
    return shifted(setting, moments.centre + matvec(moments.root, new), log_ratio, carry_tilt=False)


def crank_nicolson(setting: Setting) -> Proposal:
    """Each task's tilt and start, by a step that leaves the guide's Gaussian as it is."""
    _, data, guide, tuning, frame, (position, *_), draws = setting
    fresh = tuning.steps["tilt"][:, None]
    kept = jnp.sqrt(1 - fresh**2)
    own = _whiten_own(setting)
    rest = unseen_part(data, guide, position.tilt - guide.mode.tilt)
    # A short task has fewer directions than the basis has columns. The others move nothing, and so mustn't count.
    moving = data.evidence.folding.gather(jnp.any(guide.basis, axis=1), "any")
    moving = jnp.pad(moving, ((0, 0), (position.start.shape[1], 0)), constant_values=True)
    new_own = kept * own + fresh * moving * draws.own
    kept, fresh = data.evidence.folding.repeat((kept[..., None], fresh[..., None]))
    new_rest = kept * rest + fresh * unseen_part(data, guide, draws.tilt)
    moved = position._replace(tilt=guide.mode.tilt + new_rest)
    moved = _place(setting, frame, moved, whiten_shared(frame, position), new_own)
    log_ratio = ((new_own**2 - own**2).sum(1) + _by_task(data, new_rest**2 - rest**2)) / 2
    return _proposal(setting, moved._replace(shared=position.shared), log_ratio)


def prior_crank_nicolson(setting: Setting) -> Proposal:
    """Each task's tilt, by a step that leaves its prior as it is."""
    position = setting.chain.position
    fresh = setting.data.evidence.folding.like(setting.tuning.steps["prior_tilt"], position.tilt)
    tilt = jnp.sqrt(1 - fresh**2) * position.tilt + fresh * setting.data.evidence.live * setting.draws.tilt
    return _proposal(setting, position._replace(tilt=tilt), _by_task(setting.data, tilt**2 - position.tilt**2) / 2)


def rescale_slack(setting: Setting) -> Proposal:
    """A random walk of log(slack) that holds the whitened coordinates.

    It is the centred move where the data fix the tilt, and the non-centred one where they don't.
    """
    position = setting.chain.position
    frame = setting.frame
    slack = position.slack * jnp.exp(setting.tuning.steps["slack"] * setting.draws.shared[0, 0])
    new = frame_at(setting.guide, slack)
    moved = _place(setting, new, position._replace(slack=slack), whiten_shared(frame, position), _whiten_own(setting))
    return _proposal(setting, moved, jnp.asarray(new.log_volume - frame.log_volume), new)


def slack_given_tilt(setting: Setting) -> Proposal:
    """The centred move: a random walk of log(slack) that holds the tilt itself."""
    position = setting.chain.position
    sizes = setting.data.evidence.horizon * position.tilt.shape[2]
    change = _SLACK_STEP / jnp.sqrt(sizes.sum()) * setting.draws.shared[0, 0]
    moved = position._replace(slack=position.slack * jnp.exp(change), tilt=position.tilt * jnp.exp(-change))
    return _proposal(setting, moved, -change * sizes, frame_at(setting.guide, moved.slack))
