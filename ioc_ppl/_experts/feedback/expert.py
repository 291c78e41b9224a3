"""The expert that a `Feedback` describes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import jax
import numpy as np

from ioc_ppl._control.arguments import checked_horizon, row_count
from ioc_ppl._control.cause import Cause
from ioc_ppl._control.problem import Problem, pace_of, signal_names, stated
from ioc_ppl._control.replanning import PlanningWindow, why_no_plan
from ioc_ppl._control.stages import Task, limit_kinds
from ioc_ppl._control.structure import has_affine_outputs
from ioc_ppl._data.population import members_of
from ioc_ppl._data.recordings import Recordings
from ioc_ppl._display import counted
from ioc_ppl._errors import InputError, check_names
from ioc_ppl._model.levels import Quantity
from ioc_ppl._model.situation import Played
from ioc_ppl._model.sizes import signal_sizes
from ioc_ppl._model.study import Study
from ioc_ppl._model.variants import choices_in
from ioc_ppl._types import Array, Bool, Flag, Float, Int, Whole

from ..scored.expert import OwnLevels, ScoredExpert
from ..scored.trials import Batch, Evaluation, Scored, Setup, TrialModel
from .arguments import KINDS, Feedback, Sources
from .closed_loop import closed_loop
from .innovations import filter_trials, score_trials
from .makeup import Makeup, OwnScatter
from .schedule import has_schedule
from .table import Observer

# A search begins with noise so large that the filter follows the recordings, whatever the weights. These are sds, as
# shares of what each source disturbs.
_FIRST_SDS = Sources(
    motor_noise=0.5, proportional_noise=0.1, disturbances=0.03, start_spread=0.3, weight_spread=0.1, sensory_noise=0.1
)
_LEAST_SPARE = 4  # trials beyond one for each member, from which their weights may differ by default


@dataclass(frozen=True)
class Reacting(ScoredExpert):
    """Its quantities are the sources of scatter, and a lookahead of zero stands for the task's end."""

    given: Feedback
    choice_advice: ClassVar[Mapping[str, str]] = {
        "lookahead": "Give the lookahead if you know it, or record trials that reach the limits or a changing context.",
        "delay": "Give the delay if you know it, or record trials with disturbances that the expert senses well.",
    }

    in_question = "sensory_noise", "delay"

    @property
    def name(self) -> str:
        return "Feedback"

    @property
    def choices(self) -> dict[str, list[int]]:
        given = {"lookahead": self.given.lookahead or 0} | ({"delay": self.given.delay} if self._perceives else {})
        return {name: np.atleast_1d(steps).tolist() for name, steps in given.items()}

    @property
    def reaches_the_end(self) -> bool:
        return not self.given.lookahead

    @property
    def misfit_advice(self) -> str:
        absent = [
            f"{name}=True"
            for name in ("motor_noise", "disturbances", "start_spread", "sensory_noise")
            if not getattr(self.given, name)
        ]
        return (
            "Try other lookaheads"
            + " or delays" * self._perceives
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
    def _perceives(self) -> bool:
        return self.given.senses is not None or bool(self.given.sensory_noise or self.given.delay)

    def _senses(self, problem: Problem) -> tuple[str, ...]:
        states = stated(problem, "states")
        names = states if self.given.senses is None else tuple(self.given.senses)
        check_names("senses", names, states + stated(problem, "outputs"), "states and outputs")
        return names if self._perceives else ()

    def _makeup(self, problem: Problem) -> Makeup:
        given = self.given
        names = self._senses(problem)
        noisy = names * given.sensory_noise if isinstance(given.sensory_noise, bool) else given.sensory_noise
        sds = noisy if isinstance(noisy, Mapping) else dict.fromkeys(noisy)
        exact = {name: sds.get(name, 0) == 0 for name in names}
        knows = not self._perceives or (not given.delay and all(map(exact.get, stated(problem, "states"))))
        return Makeup(
            has_spreads=bool(given.weight_spread),
            own_weights=False,
            correlated=given.motor_correlation is not False,
            proportional=bool(given.proportional_noise),
            senses=None if knows else tuple(map(signal_names(problem).index, names)),
            exact=tuple(exact.values()),
            longest_delay=int(np.max(given.delay)),
            rates=not given.per_step,
        )

    def quantities(self, problem: Problem) -> tuple[Quantity, ...]:
        labels = {
            "input": stated(problem, "inputs"),
            "state": stated(problem, "states"),
            "sense": self._senses(problem),
        }
        found = [
            Quantity(name, kind, labels[kind], present=getattr(self.given, name) is not False)
            if kind != "weight"
            else Quantity(name, kind, problem.weights, "weight variance")
            for name, kind in KINDS._asdict().items()
            if {"weight": self.given.weight_spread, "sense": self._perceives}.get(kind, True)
        ]
        correlated = self.given.motor_correlation is not False
        return (*found, *[Quantity("motor_correlation", "", ("",), "correlation")] * correlated)

    def known_and_open(self, problem: Problem) -> tuple[Float[np.ndarray, " own"], Bool[np.ndarray, " own"]]:
        known: list[float] = []
        unknown: list[bool] = []
        for quantity in self.quantities(problem):
            names = quantity.labels
            value = getattr(self.given, quantity.name) or False
            listed = names * value if isinstance(value, bool) else {"": value} if isinstance(value, float) else value
            check_names(quantity.name, listed, names, f"{quantity.dim}s")
            given = {name: sd for name, sd in listed.items() if sd is not None} if isinstance(listed, dict) else {}
            known += quantity.held(np.array([given.get(name, 0.0) for name in names])).tolist()
            unknown += [name in listed and name not in given for name in names]
        return np.array(known), np.array(unknown)

    def own_levels(self, study: Study) -> OwnLevels:
        problem = study.problem
        recordings = study.recordings
        inputs = study.input_sizes.usual
        senses = signal_sizes(recordings, inputs, [*map(signal_names(problem).index, self._senses(problem))])
        inputs = inputs[: len(stated(problem, "inputs"))]
        states = study.state_sizes[: len(stated(problem, "states"))]
        makeup = self._makeup(problem)
        correlated = makeup.correlated
        weights = np.ones(makeup.has_spreads * len(study.present))
        step = np.median(
            recordings.durations / recordings.horizons[recordings.owner]
            if recordings.timed
            else recordings.context["dt"][recordings.live]
        )
        usual = OwnScatter(Sources(inputs**2, inputs**0, states**2, states**2, weights, senses**2), np.zeros(0))
        sizes = [
            *map(np.sqrt, usual.over(problem.context.get("dt", problem.dt) / step if makeup.rates else 1.0).variances)
        ]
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
        rows = row_count(checked_horizon(problem, self.choices["lookahead"][-1])) if self.given.lookahead else 0
        return Replanning(np.array(self.given.preview), rows, self._makeup(problem))

    def check_horizon(self, horizon: int) -> None:
        if (delay := int(np.max(self.given.delay))) >= horizon:
            raise InputError(
                f"A delay of {counted(delay, 'step')} is beyond the task, which has {horizon}: nothing that the expert "
                "senses would reach it in time. The delay is in steps of dt, and not in seconds or milliseconds."
            )

    def check_recordings(self, recordings: Recordings) -> None:
        if pace_of(recordings.problem) and np.isnan(recordings.durations).any():
            raise InputError(
                "Feedback follows each trial at its own pace, so it needs every trial's duration. Give durations, or "
                "leave out the trials that lack one."
            )
        if recordings.timed and len(recordings.channels) == 1:
            raise InputError("Durations alone don't show how an expert reacts. Fit them without a demonstrator.")

    def stored(self) -> dict[str, object]:
        return {"demonstrator": vars(self.given)}

    def filled_in(self, found: Mapping[str, dict[str, float]], variant: int) -> Feedback:
        changes: dict[str, Any] = {"start_spread": self.given.start_spread or False}
        for name, sds in found.items():
            changes[name] = given | sds if isinstance(given := getattr(self.given, name), dict) else sds
        if "motor_correlation" in found:
            changes["motor_correlation"] = found["motor_correlation"][""]
        chosen = choices_in(variant, list(self.choices))
        return replace(self.given, lookahead=chosen["lookahead"] or None, delay=chosen.get("delay", 0), **changes)

    def title(self, variant: int) -> str:
        chosen = choices_in(variant, list(self.choices))
        return " with feedback" + "".join(f" and a {name} of {steps}" for name, steps in chosen.items() if steps)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Replanning(TrialModel):
    """The closed loop, and its filter.

    Attributes:
        rows: of a plan, or zero for as many as its task has.
        scheduled: whether one plan serves all the steps of a trial.
        plans, shares_tables, shares_gains: as for an `Observer`.
    """

    preview: Flag
    rows: int = field(metadata={"static": True})
    makeup: Makeup = field(metadata={"static": True})
    scheduled: bool = field(default=False, metadata={"static": True})
    shares_gains: bool = field(default=False, metadata={"static": True})
    plans: Flag = True
    shares_tables: Flag = False

    @property
    def more_normals(self) -> int:
        return len(self.makeup.exact)

    def _chosen(self, variant: Whole, guess: Float[Array, "... R n+m"]) -> tuple[PlanningWindow, Whole]:
        """How it plans, and its delay."""
        lookahead, delay = choices_in(variant, ("lookahead", "delay")).values()
        rows = self.rows or guess.shape[-2]
        return PlanningWindow(lookahead, self.preview, rows, self.scheduled * (1 if self.rows else rows)), delay

    def play(self, problem: Problem, setup: Setup) -> Played:
        return closed_loop(problem, self.makeup, *self._chosen(setup.variant, setup.guess), setup)

    def evaluate(self, problem: Problem, batch: Batch) -> Evaluation:
        return filter_trials(problem, self._observer(batch), batch)

    def expand(
        self, problem: Problem, batch: Batch, columns: Int[Array, " chosen"], vary_x0: bool
    ) -> tuple[Evaluation, Scored]:
        return score_trials(problem, self._observer(batch), batch, columns, vary_x0)

    def _observer(self, batch: Batch) -> Observer:
        chosen = self._chosen(batch.variant, batch.trials.guess)
        return Observer(*chosen, batch.sensing, self.plans, self.shares_tables, self.shares_gains, self.makeup)

    def why_failed(self, problem: Problem, setup: Setup, k: int, x: Float[Array, " n"], label: str = "") -> Cause:
        return why_no_plan(problem, setup.task, self._chosen(np.array(setup.variant), setup.guess)[0], k, x, label)

    def surveying(self) -> Self:
        return replace(self, plans=False, shares_tables=False)

    def for_tasks(self, problem: Problem, classes: Sequence[Task]) -> Self:
        receding = bool(self.rows)
        return replace(self, scheduled=all(has_schedule(problem, receding, bool(self.preview), own) for own in classes))

    def for_levels(self, problem: Problem, used: Bool[np.ndarray, " own"]) -> Self:
        spreading = self.makeup.split(problem, used)[0].variances.weight_spread.any()
        return replace(self, makeup=self.makeup._replace(own_weights=bool(spreading)))

    def for_study(self, study: Study, clear: bool) -> Self:
        problem = study.problem
        senses_outputs = max(self.makeup.senses or [0]) >= len(problem.inputs) + len(problem.states)
        affine = study.is_affine and (not senses_outputs or has_affine_outputs(problem))
        unlimited = not limit_kinds(problem, np.array(1), 2)[0].any()
        # Without a delay the covariances are too small to be worth a program of their own.
        shares_gains = (
            affine and unlimited and self.makeup.line > 0 and not (self.makeup.proportional or self.makeup.own_weights)
        )
        return replace(self, shares_tables=affine and (clear or unlimited), shares_gains=shares_gains)

    def with_weights_alike(self, study: Study) -> Self | None:
        alike = replace(self, makeup=self.makeup._replace(own_weights=False)).for_study(study, clear=False)
        return alike if alike.shares_gains and not self.shares_gains else None
