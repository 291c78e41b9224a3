"""The expert that a `Feedback` describes, and its closed loop."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ioc_ppl._control.arguments import checked_horizon, row_count
from ioc_ppl._control.cause import Cause
from ioc_ppl._control.problem import Problem, functions_of
from ioc_ppl._control.replanning import PlanningWindow, replan_exactly, shifted, start_along, why_no_plan, window
from ioc_ppl._control.solver import Start
from ioc_ppl._control.stages import Point, evaluate, known_at, limit_kinds, signals
from ioc_ppl._data.population import members_of
from ioc_ppl._errors import check_names
from ioc_ppl._model.levels import Quantity
from ioc_ppl._model.situation import Played
from ioc_ppl._model.study import Study
from ioc_ppl._types import Array, Bool, Flag, Float, Int, Whole

from ..scored.expert import OwnLevels, ScoredExpert
from ..scored.trials import Batch, Evaluation, Scored, Setup, TrialModel
from .arguments import KINDS, Extras, Feedback, Sources
from .innovations import Observer, filter_trials, score_trials

# A search begins with noise so large that the filter follows the recordings, whatever the weights. These are sds, as
# shares of what each source disturbs.
_FIRST_SDS = Sources(motor_noise=0.5, proportional_noise=0.1, disturbances=0.03, start_spread=0.3, weight_spread=0.1)
_LEAST_SPARE = 4  # trials beyond one for each member, from which their weights may differ by default


@dataclass(frozen=True)
class Reacting(ScoredExpert):
    """Its quantities are the sources of scatter, and its variants are the lookaheads, with zero for the task's end."""

    given: Feedback
    variant_name = "lookahead"
    variant_advice = "Give the lookahead if you know it, or record trials that reach the limits or a changing context."

    @property
    def name(self) -> str:
        return "Feedback"

    @property
    def variants(self) -> list[int]:
        return [int(steps) for steps in np.atleast_1d(self.given.lookahead or 0)]

    @property
    def reaches_the_end(self) -> bool:
        return not self.given.lookahead

    @property
    def misfit_advice(self) -> str:
        absent = [
            f"{name}=True" for name in ("motor_noise", "disturbances", "start_spread") if not getattr(self.given, name)
        ]
        return (
            "Try other lookaheads"
            + f", or a source of scatter that it leaves out: {', '.join(absent)}" * bool(absent)
            + ". "
        )

    @property
    def outlier_advice(self) -> str:
        return "" if self.given.proportional_noise else " If larger inputs are noisier, use proportional_noise=True."

    @property
    def argument(self) -> Feedback:
        return self.given

    @property
    def _extras(self) -> Extras:
        return Extras(bool(self.given.weight_spread), self.given.motor_correlation is not False)

    def quantities(self, problem: Problem) -> tuple[Quantity, ...]:
        own_weights, correlated = self._extras
        found = [
            Quantity(name, kind, getattr(problem, f"{kind}s"), present=getattr(self.given, name) is not False)
            for name, kind in KINDS._asdict().items()
            if kind != "weight"
        ]
        found += [Quantity("weight_spread", "weight", problem.weights, "weight variance")] * own_weights
        return (*found, *[Quantity("motor_correlation", "", ("",), "correlation")] * correlated)

    def known_and_open(self, problem: Problem) -> tuple[Float[np.ndarray, " own"], Bool[np.ndarray, " own"]]:
        known: list[float] = []
        unknown: list[bool] = []
        for quantity in self.quantities(problem):
            names = quantity.labels
            value = getattr(self.given, quantity.name) or False
            listed = names * value if isinstance(value, bool) else {"": value} if isinstance(value, float) else value
            check_names(quantity.name, listed, names, f"{quantity.dim}s")
            given = listed if isinstance(listed, dict) else {}
            known += quantity.held(np.array([given.get(name, 0.0) for name in names])).tolist()
            unknown += [name in listed and name not in given for name in names]
        return np.array(known), np.array(unknown)

    def own_levels(self, study: Study) -> OwnLevels:
        inputs = study.input_sizes.usual
        own_weights, correlated = self._extras
        weights = np.ones(own_weights * len(study.present))
        sizes = Sources(inputs, np.ones_like(inputs), study.state_sizes, study.state_sizes, weights)
        first = np.concatenate([share * size for share, size in zip(_FIRST_SDS, sizes, strict=True)])
        first = np.pad(first, (0, int(correlated)))
        return OwnLevels(
            np.concatenate([*sizes, np.ones(int(correlated))]) ** 2,
            first**2,
            relaxed=np.arange(len(first)) < len(inputs),
        )

    def settled(self, study: Study) -> Self:
        recordings = study.recordings
        members = len(np.unique(members_of(study.origin, recordings.labels)))
        defaults: dict[str, Any] = {
            "start_spread": len(recordings.owner) > len(recordings.labels),
            "weight_spread": len(recordings.owner) - members >= _LEAST_SPARE and len(study.weights) > 1,
        }
        unsaid = {name: value for name, value in defaults.items() if getattr(self.given, name) is None}
        return replace(self, given=replace(self.given, **unsaid))

    def model(self, problem: Problem) -> TrialModel:
        rows = row_count(checked_horizon(problem, self.variants[-1])) if self.given.lookahead else 0
        return Replanning(np.array(self.given.preview), rows, self._extras)

    def stored(self) -> dict[str, object]:
        return {"demonstrator": vars(self.given)}

    def filled_in(self, found: Mapping[str, dict[str, float]], variant: int) -> Feedback:
        changes: dict[str, Any] = {"start_spread": self.given.start_spread or False, **found}
        if "motor_correlation" in found:
            changes["motor_correlation"] = found["motor_correlation"][""]
        return replace(self.given, lookahead=variant or None, **changes)

    def title(self, variant: int) -> str:
        return " with feedback" + f" and a lookahead of {variant}" * bool(variant)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Replanning(TrialModel):
    """The closed loop, and its filter.

    Attributes:
        rows: of a plan, or zero for as many as its task has.
        plans, shares_tables: as for an `Observer`.
    """

    preview: Flag
    rows: int = field(metadata={"static": True})
    extras: Extras = field(metadata={"static": True})
    plans: Flag = True
    shares_tables: Flag = False

    def _window(self, lookahead: Whole, guess: Float[Array, "... R n+m"]) -> PlanningWindow:
        return PlanningWindow(lookahead, self.preview, self.rows or guess.shape[-2])

    def play(self, problem: Problem, setup: Setup) -> Played:
        return closed_loop(problem, self._window(setup.variant, setup.guess), self.extras, setup)

    def evaluate(self, problem: Problem, batch: Batch) -> Evaluation:
        return filter_trials(problem, self._observer(batch), batch)

    def expand(
        self, problem: Problem, batch: Batch, columns: Int[Array, " chosen"], vary_x0: bool
    ) -> tuple[Evaluation, Scored]:
        return score_trials(problem, self._observer(batch), batch, columns, vary_x0)

    def _observer(self, batch: Batch) -> Observer:
        planning = self._window(batch.variant, batch.trials.guess)
        return Observer(planning, batch.sensing, self.plans, self.shares_tables, self.extras)

    def why_failed(self, problem: Problem, setup: Setup, k: int, x: Float[Array, " n"], label: str = "") -> Cause:
        return why_no_plan(problem, setup.task, self._window(np.array(setup.variant), setup.guess), k, x, label)

    def surveying(self) -> Self:
        return replace(self, plans=False, shares_tables=False)

    def for_study(self, study: Study, clear: bool) -> Self:
        unlimited = not limit_kinds(study.problem, np.array(1), 2)[0].any()
        return replace(self, shares_tables=study.is_affine and (clear or unlimited))


def closed_loop(problem: Problem, planning: PlanningWindow, extras: Extras, setup: Setup) -> Played:
    """One trial. Its normals are those of the start or the disturbance, and of the input."""
    task = setup.task
    n = len(problem.states)
    variances, correlation = extras.split(problem, setup.levels)[0]
    sd = Sources(*map(jnp.sqrt, variances))
    if extras.own_weights:
        task = task._replace(theta=task.theta * jnp.exp(sd.weight_spread * setup.weight_normals))
    Carry = tuple[Array, Start, Array, Array]

    def act(carry: Carry, k: Array, own: Array, following: Array) -> tuple[Carry, tuple[Array, Array, Array]]:
        x, start, _, last = carry
        plan = window(task, planning, k, x)
        solution, _ = replan_exactly(problem, plan, start)
        planned = solution.point.variables[0, n:]
        kept = (k > 0) * correlation.sum()
        fresh = (1 - kept**2) * (variances.motor_noise + variances.proportional_noise * planned**2)
        error = kept * last + jnp.sqrt(fresh) * own[n:]
        u = jnp.add(planned, error)
        reached = functions_of(problem).dynamics.at(known_at(task, k), x, u) + sd.disturbances * following[:n]
        start = shifted(solution, plan.horizon, planning.lookahead > 0)
        row = jnp.concatenate([x, u]), solution.point.multipliers[0], solution.converged
        return (reached, start, solution.converged, error), row

    def rest(carry: Carry, k: Array, *_: Array) -> tuple[Carry, tuple[Array, Array, Array]]:
        x, start, solved = carry[:3]
        final = jnp.pad(x * (k == task.horizon), (0, len(problem.inputs)))
        return carry, (final, 0 * start.point.multipliers[0], solved)

    def step(carry: Carry, row: tuple[Array, Array, Array]) -> tuple[Carry, tuple[Array, Array, Array]]:
        return lax.cond((row[0] < task.horizon) & carry[2], act, rest, carry, *row)

    x = task.x0 + sd.start_spread * setup.normals[0, :n]
    guessed = ~jnp.isnan(setup.guess[0, 0])
    guess = jnp.where(guessed, setup.guess, jnp.pad(x, (0, len(problem.inputs))))
    start = start_along(problem, window(task, planning, 0, x), guess, 0, task.horizon, guessed)
    rows: tuple[Array, Array, Array] = jnp.arange(len(guess)), setup.normals, jnp.roll(setup.normals, -1, axis=0)
    first: Carry = x, start, jnp.array(True), jnp.zeros(len(problem.inputs))
    variables, multipliers, solved = lax.scan(step, first, rows)[1]
    point = Point(variables, variables[:, :0], multipliers)
    return Played(point, signals(problem, task, variables), evaluate(problem, task, variables).cost.sum(), solved)
