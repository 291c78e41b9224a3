"""A toy expert, to show what a new one takes: it follows one plan, but each input is off by a constant bias.

It states how a trial comes about and how likely its recordings are. Everything else comes from `ScoredExpert`.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ioc_ppl._control.attempt import start_from
from ioc_ppl._control.stages import Point, rollout, signals
from ioc_ppl._data.folding import Folding
from ioc_ppl._experts.one_plan.plans import differentiate
from ioc_ppl._experts.scored.expert import OwnLevels, ScoredExpert
from ioc_ppl._experts.scored.trials import Evaluation, Scored, TrialModel, Whitened
from ioc_ppl._model.levels import Quantity, recording_cov
from ioc_ppl._model.situation import Played


@dataclass(frozen=True)
class Biased(ScoredExpert):
    """`bias` is {input: value}, or None to estimate one for each input."""

    bias: Mapping[str, float] | None = None

    def quantities(self, problem):
        return (Quantity("bias", "input", problem.inputs, kind="signed"),)

    def known_and_open(self, problem):
        known = np.array([(self.bias or {}).get(name, 0.0) for name in problem.inputs])
        return known, np.full(len(known), self.bias is None)

    def own_levels(self, study):
        sizes = study.input_sizes.usual
        return OwnLevels(sizes, first=0 * sizes, relaxed=np.zeros(len(sizes), bool))

    def model(self, problem):
        return BiasedTrials()


def plan(problem, task):
    """The optimum, and its inputs' derivatives in θ, the parameters and x0."""
    stacked = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], (task, start_from(problem, task, None)))
    found, slopes = jax.tree.map(lambda leaf: leaf[0], differentiate(problem, Folding(), *stacked, vary_x0=True))
    return found, slopes.jacobian[:, : len(problem.inputs)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BiasedTrials(TrialModel):
    def play(self, problem, setup):
        found, _ = plan(problem, setup.task)
        variables = rollout(problem, setup.task, found.signals[:, : len(problem.inputs)] + setup.levels)
        point = Point(variables, found.start.point.costates, found.start.point.multipliers)
        return Played(point, signals(problem, setup.task, variables), jnp.full(len(variables), found.converged))

    def expand(self, problem, batch, columns, vary_x0):
        return jax.lax.map(lambda trial: expand_trial(problem, batch, columns, vary_x0, trial), batch.trials)


def expand_trial(problem, batch, columns, vary_x0, trial):
    task, channels, m = trial.task, np.array(batch.sensing.channels), len(problem.inputs)
    found, slopes = plan(problem, task)
    seen = batch.sensing.patterns[trial.pattern]
    here, unravel = ravel_pytree((task.theta, task.parameters, batch.levels[columns], [task.x0] * vary_x0))

    def innovations(unknowns):
        """Each channel's error given the channels before it, and its variance."""
        theta, parameters, chosen, x0 = unravel(unknowns)
        moved = task._replace(theta=theta, parameters=parameters, x0=x0[0] if vary_x0 else task.x0)
        levels = batch.levels.at[columns].set(chosen)
        change = (
            ravel_pytree((theta, parameters, moved.x0))[0] - ravel_pytree((task.theta, task.parameters, task.x0))[0]
        )
        variables = rollout(problem, moved, found.signals[:, :m] + slopes @ change + levels[:m])
        errors = jnp.where(seen, trial.values - signals(problem, moved, variables)[:, channels], 0.0)
        cov = recording_cov((trial.level_factors * levels)[m:], len(channels))
        roots = jnp.linalg.cholesky(jnp.where(seen[:, :, None] & seen[:, None], cov, np.eye(len(channels))))
        sds = jnp.diagonal(roots, axis1=1, axis2=2)
        return (sds * jnp.linalg.solve(roots, errors[..., None])[..., 0], sds**2), variables

    (errors, variances), means = innovations(here)
    (error_slopes, variance_slopes), _ = jax.jacfwd(innovations, has_aux=True)(here)
    white = errors / jnp.sqrt(variances)
    density = -(white**2 + jnp.log(variances) + seen * np.log(2 * np.pi)).sum() / 2
    slopes = -error_slopes / jnp.sqrt(variances)[..., None], variance_slopes / variances[..., None]
    failed = ~found.converged & (np.arange(len(seen)) < task.horizon)
    active = (found.system.stiffness > 0).sum()
    evaluation = Evaluation(density, white, means, failed, failed.sum(), active, clear=jnp.array(False))
    whitened = Whitened(white, seen, *(jnp.moveaxis(each, -1, 0) for each in slopes))
    return evaluation, Scored.of(whitened.slopes, whitened.residuals)
