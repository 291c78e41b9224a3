"""`Controller`: a cost as a running model predictive controller, whose input stays within its limits."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._display import Described, counted
from .._errors import ConvergenceWarning, InputError, Numbers, real_array, whole_number
from .._runtime import compiled
from .._types import Array, Bool, Flag, Float, Int, Scalar, Whole
from .._warnings import warn
from .arguments import check_problem, make_task, named_vector
from .attempt import OVERFLOW, start_from, start_variables
from .capped import replan_capped
from .diagnose import why_unsolved
from .fusion import one_kernel
from .linalg import choose
from .packing import Packed, pack, unpack
from .problem import Problem, functions_of
from .replanning import Yielded, replan_exactly, shifted
from .solver import Start, cold_start
from .stages import Point, Task, feature_sums, known_at
from .structure import is_linear_quadratic
from .trajectory import Trajectory, steps_of, trim

_PROJECTIONS = 300  # Each leaves 7/8 of the way to a limit of degree 8, so this many come back from 1e15.
_MET = 1e-6  # Limits that stay broken by more than this share of the first violation contradict each other.

_Search: TypeAlias = tuple[Float[Array, " m"], Float[Array, ""], Float[Array, ""], Int[Array, ""]]
"""The input, its last and its worst violation, and how many projections are left."""

_WILD = 100.0  # A reading that is this many times as far off as another says nothing about the plan for that one.


def within_limits(problem: Problem, task: Task, u: Float[Array, " m"], mixed: Flag) -> Float[Array, " m"]:
    """`u`, moved onto each limit on the inputs alone that it breaks at step 0.

    Args:
        mixed: whether to meet those that involve the states too, such as a rate limit, where that is possible.
    """
    constraints = functions_of(problem).constraints
    known = known_at(task, 0)
    if not constraints.size:
        return u

    def violation(u: Array, with_states: Flag) -> tuple[Float[Array, ""], Float[Array, " m"]]:
        """The distance to the farthest limit that is broken, and that limit's unit normal."""
        on_states, on_inputs = jax.jacfwd(constraints.at, (1, 2))(known, task.x0, u)
        lengths = jnp.sqrt((on_inputs**2).sum(1))
        distances = constraints.at(known, task.x0, u) / lengths
        counted = (with_states | (on_states == 0).all(1)) & jnp.isfinite(distances)
        farthest = jnp.argmax(jnp.where(counted, distances, 0.0))
        return jnp.where(counted, distances, 0.0)[farthest], (on_inputs / lengths[:, None])[farthest]

    def projected(u: jax.Array, with_states: Bool[Array, ""]) -> tuple[jax.Array, None]:
        def step(carry: _Search) -> _Search:
            at, _, worst, count = carry
            distance, normal = violation(at, with_states)
            moved = jnp.where(distance > 0, at - distance * normal, at)
            return moved, distance, jnp.maximum(worst, distance), jnp.where((moved == at).all(), 0, count - 1)

        first: _Search = u, jnp.array(0.0), jnp.array(0.0), jnp.array(_PROJECTIONS)
        found, left, worst, _ = lax.while_loop(lambda carry: carry[3] > 0, step, first)
        return jnp.where(left <= _MET * worst, found, u), None

    return lax.scan(projected, jnp.asarray(u), jnp.stack([mixed, False]))[0]


class _Planned(NamedTuple):
    """One solve of a step's plan."""

    point: Point
    features: Float[Array, " q"]
    cost: Scalar
    solved: Flag  # whether it is a minimum, with the limits that had to give way taken as soft
    capped: Flag  # whether it is on its way to one
    iterations: Whole
    yielded: Yielded
    following: Start  # for the next step's plan
    input: Float[Array, " m"]  # to apply now


@compiled
def _plan(problem: Problem, arguments: Packed) -> Packed:
    def run(task: Task, start: Start, warm: Flag, spare: Float[Array, " m"], cap: Whole | None) -> _Planned:
        start = choose(warm, start, start_from(problem, task, None))
        solution, yielded, capped = (
            (*replan_exactly(problem, task, start), False) if cap is None else replan_capped(problem, task, start, cap)
        )
        solved = solution.converged
        variables = solution.point.variables
        following = shifted(solution, task.horizon, jnp.array(True))
        capped &= (jnp.abs(variables) < OVERFLOW).all()
        planned = variables[0, len(problem.states) :]
        stopped = jnp.where(jnp.abs(planned) < OVERFLOW, planned, 0.0)  # A solve that failed may have run away.
        wanted = jnp.where(solved | capped, planned, jnp.where(jnp.isnan(spare), stopped, spare))
        now = within_limits(problem, task, wanted, ~solved | yielded.at_end)
        is_first = np.outer(np.arange(len(variables)) == 0, np.arange(variables.shape[1]) >= len(task.x0))
        applied = jnp.concatenate([task.x0, now])
        variables = jnp.where(is_first & (solved & ~yielded.at_end | capped), applied, variables)
        point = solution.point._replace(variables=variables)
        features = feature_sums(problem, task, variables)
        cost = (task.theta * features).sum()
        return _Planned(point, features, cost, solved, capped, solution.iterations, yielded, following, now)

    return Packed(*pack(one_kernel(run, *unpack(arguments.vector, arguments.layout)), jnp))


def _rank(planned: _Planned) -> tuple[Flag, Flag, Flag, Flag, Scalar]:
    return not planned.solved, not planned.capped, planned.yielded.at_end, planned.yielded.anywhere, planned.cost


class Controller(Described):
    """`controller(x, context=None)` plans `lookahead` steps from the state x, and gives the input to apply now.

    Each plan starts from the last one. If x is so far past a limit on the states that no input can restore it in time,
    the plan breaks that limit as little as it can. Limits on the inputs alone never give way, even if the plan fails.
    After one wild reading, the next plan starts from the one before it.

    Args:
        theta, parameters: as for `solve`.
        lookahead: the steps in each plan. The terminal terms apply at their end.
        iterations: how often a call may linearise the problem. A plan that needs more has `converged` false, and
            nothing warns. Its first input is applied, within the inputs' limits, and the next call goes on from it.

    Attributes:
        plan: the last plan as a `Trajectory`, or None before the first call.
        relaxed: whether that plan had to break a limit.
        k: the number of calls so far, which is also the `k` that the problem's functions get for a plan's first step.

    Raises:
        InputError: an argument is malformed.
    """

    def __init__(
        self,
        problem: Problem,
        theta: Numbers | Mapping[str, Numbers],
        lookahead: int | np.integer,
        *,
        parameters: Mapping[str, Numbers] | None = None,
        iterations: int | np.integer | None = None,
    ) -> None:
        check_problem(problem)
        self._problem = problem
        self._lookahead = whole_number("lookahead", lookahead, 1)
        at_rest = np.zeros(len(problem.states))
        self._task = make_task(problem, theta, at_rest, lookahead, None, parameters)
        self._cap = None if iterations is None else np.array(min(whole_number("iterations", iterations, 1), 2**31))
        self.reset()

    def reset(self) -> None:
        """Forget the last plan, and count from 0 again."""
        self.k = 0
        self.relaxed = False
        self.plan: Trajectory | None = None
        self._starts: list[Start] = []  # from the last plan that succeeded, and the one which that began from
        self._spare = np.zeros((0, len(self._problem.inputs)))  # what is left of the last plan that succeeded

    def __call__(
        self, x: Numbers | Mapping[str, Numbers], context: Mapping[str, Numbers] | None = None
    ) -> Float[np.ndarray, " m"]:
        """The input to apply now.

        Args:
            context: each of the default's shape, or with a row for each of the plan's `lookahead` + 1 steps. One
                with more rows is a whole reference: the plan reads it from row `k` on, and its last row holds after it.

        Raises:
            InputError: x or the context is malformed or isn't finite. The controller stays as it was.

        Warns:
            ConvergenceWarning: the plan failed, and `plan.converged` is false. The input is then the next one of the
                last plan that succeeded, if there is any. Or the plan is still past a limit at its end.
        """
        problem = self._problem
        known = self._task
        x0 = named_vector("x", x, problem.states, "states")
        task = make_task(problem, known.theta, x0, known.horizon, self._ahead(context), known.parameters)
        task = task._replace(context=task.context | {"k": self.k + np.arange(len(task.tilt))})
        start = self._start_for(task.x0)
        planned = self._solve(task, start, self._cap)
        left = self._cap and np.array(self._cap - planned.iterations)
        if start is not None and left != 0 and not (planned.solved and self._began_near(start, planned)):
            planned = min(planned, self._solve(task, None, left), key=_rank)
        had_spare = len(self._spare) > 0
        self._adopt(task, planned, start)
        if not (planned.solved or planned.capped):
            cause = why_unsolved(problem, task, start_variables(problem, task, None), planned.point.variables)
            source = "the next one of the last plan that succeeded" if had_spare else "where the solver stopped"
            warn(f"The plan at k = {self.k - 1} failed, so the input is {source}. {cause}", ConvergenceWarning)
        elif planned.solved and planned.yielded.at_end:
            warn(
                f"The plan at k = {self.k - 1} can't meet the limits on the states by its end, so it breaks them "
                "as little as it can. Loosen them, or use a longer lookahead.",
                ConvergenceWarning,
            )
        return np.array(planned.input)

    def _ahead(self, context: Mapping[str, Numbers] | None) -> Mapping[str, Numbers] | None:
        """The context, with this plan's rows of each reference."""
        if not isinstance(context, Mapping):
            return context
        found = dict(context)
        for name in found.keys() & self._task.context.keys():
            value = found[name]
            if not (isinstance(value, np.ndarray) and self.k):  # A long array is checked whole only at the start.
                value = real_array(f"context[{name!r}]", value, infinite=True)
            if value.ndim == self._task.context[name].ndim and len(value) != self._lookahead + 1:
                if len(value) <= self._lookahead:
                    raise InputError(
                        f"context[{name!r}] has shape {value.shape}, but needs at least lookahead + 1 = "
                        f"{self._lookahead + 1} rows, or the default's shape."
                    )
                found[name] = value[np.minimum(self.k + np.arange(self._lookahead + 1), len(value) - 1)]
        return found

    def _start_for(self, x: Float[Array, " n"]) -> Start | None:
        """The last plan, unless the reading shows that it was made for a wild one."""
        misses = [np.abs(start.point.variables[0, : len(x)] - x) for start in self._starts]
        if not misses:
            return None
        return self._starts[-1 if (misses[0] / _WILD > misses[-1]).any() else 0]

    def _began_near(self, start: Start, planned: _Planned) -> bool:
        """Whether the start was of the plan's size. A wild one leads to any of the minima, if there are several."""
        before, after = (np.abs(point.variables).max(0) for point in (start.point, planned.point))
        return is_linear_quadratic(self._problem) or bool((before / _WILD <= after)[: len(self._problem.states)].all())

    def _solve(self, task: Task, start: Start | None, cap: Whole | None) -> _Planned:
        problem = self._problem
        m = len(self._problem.inputs)
        unused = np.zeros((len(task.tilt), len(problem.states) + m))
        spare = self._spare[0] if len(self._spare) else np.full(m, np.nan)
        arguments = task, start or cold_start(problem, unused, guessed=False), start is not None, spare, cap
        found = _plan(problem, Packed(*pack(arguments, np)))
        return cast(_Planned, unpack(np.array(found.vector), found.layout))

    def _adopt(self, task: Task, planned: _Planned, start: Start | None) -> None:
        converged = bool(planned.solved and not planned.yielded.at_end)
        self.plan = trim(self._problem, planned.point, steps_of(task), float(planned.cost), converged, planned.features)
        self.relaxed = bool((planned.solved or planned.capped) and planned.yielded.anywhere)
        self.k += 1
        if planned.solved or planned.capped:
            self._starts = [planned.following] if start is None else [planned.following, start]
            self._spare = np.array(self.plan.inputs)
        if len(self._spare) > 1:
            self._spare = self._spare[1:]

    def _describe(self) -> tuple[str, dict[str, str]]:
        weights = zip(self._problem.weights, self._task.theta, strict=True)
        lines = {"theta": ", ".join(f"{name} = {value:.4g}" for name, value in weights), "k": str(self.k)}
        return f"Controller with a lookahead of {counted(self._lookahead, 'step')}", lines
