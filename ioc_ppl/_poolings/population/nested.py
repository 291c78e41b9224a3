"""A Gaussian over all of a population's unknowns, given its spreads. It takes NumPy or JAX arrays.

The tasks' starts are eliminated first, then the members, then the groups of the column that has the most, and last the
*top*: the coefficients, any other groups, and the p shared unknowns of the likelihood. Work is linear in the first
three. A *form* F stands for the log density −½ [x, 1]ᵀ·F·[x, 1], where x is the change from a centre.
"""

from typing import NamedTuple

import numpy as np

from ioc_ppl._control.fusion import one_kernel
from ioc_ppl._control.linalg import matmul, matvec, namespace
from ioc_ppl._data.arrays import TINY, diagonal, repeat, solve_positive
from ioc_ppl._types import Array, Float, Int, Scalar, Whole

from .design import Places
from .traits import Latents, Traits


class Blocks(NamedTuple):
    """Without groups there is one that has no entries."""

    top: Float[Array, " top"]
    groups: Float[Array, "G g"]
    members: Float[Array, "M d"]
    starts: Float[Array, "T s"]  # in standard deviations of their prior


class Nesting(NamedTuple):
    """Which tasks belong to which member, and which members to which group."""

    member: Int[Array, " T"]
    group: Int[Array, " M"]
    listed: Int[Array, "G widest"]  # each group's members, filled up with −1
    lift: Float[Array, "M d+p+1 g+top+1"]  # from a group and the top to a member's mean and the shared unknowns
    minor: Float[Array, "others d top"]  # picks the other groups' offsets from the top

    def blocks(self, latents: Latents, starts: Float[Array, "T s"]) -> Blocks:
        others, main = np.split(np.asarray(latents.offsets), [len(self.minor)])
        top = np.concatenate([latents.coefficients.ravel(), others.ravel(), latents.free, latents.levels])
        return Blocks(top, main if main.size else np.zeros((1, 0)), latents.traits, starts)

    def latents(self, traits: Traits, blocks: Blocks, spreads: Array, candidate: Whole) -> Latents:
        xp = namespace(blocks.top)
        terms, d = traits.coefficient_sd.shape
        sizes = terms * d, len(self.minor) * d, len(traits.origin) - len(traits.signed) - len(traits.scaled)
        coefficients, others, free, levels = xp.split(blocks.top, np.cumsum(sizes))
        offsets = xp.concatenate([others, blocks.groups.ravel()]).reshape(-1, d)
        return Latents(coefficients.reshape(terms, d), offsets, blocks.members, spreads, free, levels, candidate)

    def by_group(self, values: Float[Array, "... M a b"]) -> Float[Array, "... G a b"]:
        return (values[..., self.listed, :, :] * (self.listed >= 0)[..., None, None]).sum(-3)


def nesting_of(traits: Traits, places: Places, member: Int[np.ndarray, " T"], shared: int) -> Nesting:
    """For a likelihood with so many `shared` unknowns."""
    count, terms = places.rows.shape
    d = len(traits.loading)
    grouping = np.asarray(traits.grouping)
    others = int((grouping < grouping.max(initial=0)).sum())
    grouped = bool(grouping.size)
    group = places.groups[:, -1] - others if grouped else np.zeros(count, int)
    within = (places.groups[:, :, None] == np.arange(others)).any(1)
    factors = [np.ones((count, int(grouped), d)), places.rows[..., None] * traits.coefficient_sd]
    stacked = np.concatenate([*factors, np.repeat(within[..., None], d, axis=2)], axis=1)
    lift = np.zeros((count, d + shared + 1, stacked[0].size + shared + 1))
    lift[:, :d, : stacked[0].size] = (stacked[:, None] * np.eye(d)[:, None]).reshape(count, d, -1)
    lift[:, d:, stacked[0].size :] = np.eye(shared + 1)

    sizes = np.bincount(group)
    order = np.argsort(group, kind="stable")
    listed = np.full((len(sizes), sizes.max()), -1)
    listed[group[order], np.arange(count) - (np.cumsum(sizes) - sizes)[group[order]]] = order
    top = (terms + others) * d + shared
    return Nesting(member, group, listed, lift, np.eye(others * d, top, terms * d).reshape(others, d, top))


class Eliminated(NamedTuple):
    """The conditional of a form's first k unknowns: rows·[those, the rest, 1] is standard normal."""

    rows: Float[Array, "... k size"]  # its first k columns are upper triangular

    @property
    def log_det(self) -> Float[Array, "..."]:
        return namespace(self.rows).log(diagonal(self.rows[..., : self.rows.shape[-2]])).sum(-1)

    def whiten(self, own: Float[Array, "... k"], rest: Float[Array, "... size-k"]) -> Float[Array, "... k"]:
        return matvec(self.rows, namespace(own, rest).concatenate([own, rest], axis=-1))

    def colour(self, white: Float[Array, "... k"], rest: Float[Array, "... size-k"]) -> Float[Array, "... k"]:
        count = white.shape[-1]
        right = white - matvec(self.rows[..., count:], rest)
        return solve_positive(self.rows[..., :count], right[..., None])[..., 0]

    def log_density(self, white: Float[Array, "... k"]) -> Float[Array, "..."]:
        """Of the unknowns that have these whitened values."""
        return self.log_det - (white**2 + np.log(2 * np.pi)).sum(-1) / 2


def eliminate(form: Float[Array, "... size size"], count: int) -> tuple[Eliminated, Float[Array, "... rest rest"]]:
    """Integrate the first unknowns out, by so many steps of Cholesky's method. Factors of √2π are left out."""
    xp = namespace(form)
    index = np.arange(form.shape[-1])

    def step(carry: tuple[int, Array]) -> tuple[int, Array]:
        k, table = carry
        row = (table * (index[:, None] == k)).sum(-2, keepdims=True)
        row = (index >= k) * row / xp.sqrt(xp.maximum((row * (index == k)).sum(-1, keepdims=True), TINY))
        return k + 1, xp.where(index[:, None] == k, row, table - row.mT * row)

    table = repeat(xp, count, step, (0, form))[1]
    found = Eliminated(table[..., :count, :])
    return found, table[..., count:, count:] + 2 * found.log_det[..., None, None] * _corner(len(index) - count)


def _corner(size: int) -> Float[np.ndarray, "size size"]:
    return np.diag(np.arange(size) == size - 1) * 1.0


def _prior_form(precision: Float[Array, "... d d"], residual: Float[Array, "... d size"]) -> Array:
    return matmul(residual.mT, matmul(precision, residual))


def eliminate_members(
    forms: Float[Array, "M d+p+1 d+p+1"], precision: Float[Array, "... d d"], departures: Float[Array, "M d"]
) -> tuple[Eliminated, Float[Array, "... M d+p+1 d+p+1"]]:
    """What is left is in the change of each member's mean, and in the shared unknowns.

    Args:
        forms: of the likelihoods, in the traits and the shared unknowns.
        departures: of the traits from their mean, at the centre.
    """
    d = departures.shape[-1]
    size = forms.shape[-1] + departures.shape[-1]
    likelihood = np.delete(np.eye(size), np.arange(d, 2 * d), axis=0)
    residual = np.eye(d, size) - np.eye(d, size, d) + departures[..., None] * np.eye(size)[-1]
    source = likelihood.argmax(0)
    placed = forms[:, source][:, :, source] * np.outer(likelihood.any(0), likelihood.any(0))
    return eliminate(placed + _prior_form(precision, residual), d)


class NestedExpansion(NamedTuple):
    """The likelihood and the top's prior near a centre."""

    centre: Blocks
    departures: Float[Array, "M d"]  # of the traits from their mean
    starts: Eliminated  # given the member's traits and the shared unknowns
    members: Float[Array, "M d+p+1 d+p+1"]  # the forms that this leaves
    prior: Float[Array, "top+1 top+1"]  # without that of the groups


class NestedFactor(NamedTuple):
    """Each level's conditional, given the levels above it."""

    top: Eliminated
    groups: Eliminated
    members: Eliminated
    starts: Eliminated
    evidence: Scalar  # the log density of the recordings given the spreads, up to a constant

    @property
    def log_det(self) -> Scalar:
        return sum(part.log_det.sum() for part in (self.top, self.groups, self.members, self.starts))


def factorize(
    traits: Traits, nesting: Nesting, expansion: NestedExpansion, spreads: Float[Array, "... 1+groupings pairs"]
) -> NestedFactor:
    """The Gaussian at these spreads, which may have leading axes."""
    log_dets = diagonal(traits.log_roots(spreads)).sum(-1)
    volume = len(nesting.group) * log_dets[..., 0] + log_dets[..., 1 + traits.grouping].sum(-1)
    factor = one_kernel(_factorize, nesting, expansion, traits.roots(spreads, -2.0), traits.grouping)
    return factor._replace(evidence=factor.evidence - volume)


def _factorize(
    nesting: Nesting, expansion: NestedExpansion, precisions: Array, grouping: Int[Array, " groups"]
) -> NestedFactor:
    xp = namespace(precisions)
    g = expansion.centre.groups.shape[1]
    size = nesting.lift.shape[2]
    members, forms = eliminate_members(expansion.members, precisions[..., :1, :, :], expansion.departures)
    forms = nesting.by_group(_prior_form(forms, nesting.lift))
    residual = np.eye(g, size) + expansion.centre.groups[..., None] * np.eye(size)[-1]
    groups, forms = eliminate(forms + _prior_form(precisions[..., -1:, :g, :g], residual), g)
    others = xp.concatenate([nesting.minor, matvec(nesting.minor, expansion.centre.top)[..., None]], axis=-1)
    priors = _prior_form(precisions[..., 1 + grouping[: len(others)], :, :], others).sum(-3)
    top, rest = eliminate(forms.sum(-3) + priors + expansion.prior, len(expansion.centre.top))
    return NestedFactor(top, groups, members, expansion.starts, -rest[..., 0, 0] / 2)


def _with_one(values: Float[Array, "... k"]) -> Float[Array, "... k+1"]:
    return namespace(values).concatenate([values, np.ones((*values.shape[:-1], 1))], axis=-1)


def _above_groups(nesting: Nesting, top: Float[Array, " top"]) -> Float[Array, "G top+1"]:
    return namespace(top).tile(_with_one(top), (len(nesting.listed), 1))


def _above_members(nesting: Nesting, top: Array, groups: Array) -> Float[Array, "M d+p+1"]:
    above = namespace(top, groups).concatenate([groups, _above_groups(nesting, top)], axis=1)
    return matvec(nesting.lift, above[nesting.group])


def seen_by_members(members: Float[Array, "M d"], above: Float[Array, "M d+p+1"]) -> Float[Array, "M d+p+1"]:
    """The argument of the likelihoods' forms."""
    return namespace(members, above).concatenate([members, above[:, members.shape[1] :]], axis=1)


def whiten(nesting: Nesting, factor: NestedFactor, change: Blocks) -> Blocks:
    """Coordinates that are standard normal under the Gaussian."""
    above = _above_members(nesting, change.top, change.groups)
    return Blocks(
        factor.top.whiten(change.top, np.ones(1)),
        factor.groups.whiten(change.groups, _above_groups(nesting, change.top)),
        factor.members.whiten(change.members, above),
        factor.starts.whiten(change.starts, seen_by_members(change.members, above)[nesting.member]),
    )


def colour(nesting: Nesting, factor: NestedFactor, white: Blocks) -> Blocks:
    """The inverse of `whiten`."""
    top = factor.top.colour(white.top, np.ones(1))
    groups = factor.groups.colour(white.groups, _above_groups(nesting, top))
    above = _above_members(nesting, top, groups)
    members = factor.members.colour(white.members, above)
    starts = factor.starts.colour(white.starts, seen_by_members(members, above)[nesting.member])
    return Blocks(top, groups, members, starts)


def expanded_likelihood(
    nesting: Nesting, starts: Eliminated, forms: Float[Array, "M d+p+1 d+p+1"], change: Blocks
) -> tuple[Float[Array, " M"], Float[Array, " T"]]:
    """Each member's log likelihood by its form, and the log density of each task's start given that member."""
    seen = seen_by_members(change.members, _above_members(nesting, change.top, change.groups))
    own = starts.log_density(starts.whiten(change.starts, seen[nesting.member]))
    return -(seen * matvec(forms, seen)).sum(1) / 2, own
