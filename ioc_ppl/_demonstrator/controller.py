"""`Controller`: a cost as a running model predictive controller."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np

from .._control.arguments import make_task, named_vector
from .._control.attempt import start_from, start_variables
from .._control.diagnose import why_unsolved
from .._control.fusion import one_kernel
from .._control.linalg import choose
from .._control.packing import Packed, pack, unpack
from .._control.problem import Problem
from .._control.replanning import replan_exactly, shifted
from .._control.solver import Start, cold_start
from .._control.stages import Task
from .._control.trajectory import Trajectory, trim
from .._display import Described, counted
from .._errors import ConvergenceWarning, Numbers, whole_number
from .._runtime import compiled
from .._types import Array, Float
from .._warnings import warn


@compiled
def _plan(problem: Problem, arguments: Packed) -> Packed:
    def run(task: Task, start: Start, warm: Array) -> tuple[object, ...]:
        solution, yielded = replan_exactly(problem, task, choose(warm, start, start_from(problem, task, None)))
        following = shifted(solution, task.horizon, jnp.array(True))
        return solution.point, solution.cost, solution.converged, yielded, following

    return Packed(*pack(one_kernel(run, *unpack(arguments.vector, arguments.layout)), jnp))


class Controller(Described):
    """`controller(x, context=None)` plans `lookahead` steps from the state x, and gives the input to apply now.

    Each plan starts from the last one. If x is so far past a limit on the states that no input can restore it in time,
    the plan breaks that limit as little as it can. Limits on the inputs alone never give way.

    Args:
        theta, parameters: as for `solve`.
        lookahead: the steps in each plan. The terminal terms apply at their end.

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
    ) -> None:
        self._problem, self._lookahead = problem, whole_number("lookahead", lookahead, 1)
        at_rest = np.zeros(len(getattr(problem, "states", ())))
        self._task = make_task(problem, theta, at_rest, lookahead, None, parameters)
        self.reset()

    def reset(self) -> None:
        """Forget the last plan, and count from 0 again."""
        self.k, self.relaxed = 0, False
        self.plan: Trajectory | None = None
        self._start: Start | None = None
        self._spare = np.zeros((0, len(self._problem.inputs)))  # what is left of the last plan that succeeded

    def __call__(
        self, x: Numbers | Mapping[str, Numbers], context: Mapping[str, Numbers] | None = None
    ) -> Float[np.ndarray, " m"]:
        """The input to apply now.

        Args:
            context: each of the default's shape, or with a row for each of the plan's `lookahead` + 1 steps.

        Warns:
            ConvergenceWarning: the plan failed, and `plan.converged` is false. The input is then the next one of the
                last plan that succeeded, if there is any. Or the plan is still past a limit at its end.
        """
        problem, known = self._problem, self._task
        task = make_task(
            problem,
            known.theta,
            named_vector("x", x, problem.states, "states"),
            known.horizon,
            context,
            known.parameters,
        )
        task = task._replace(context=task.context | {"k": self.k + np.arange(len(task.tilt))})
        unused = cold_start(
            problem, np.zeros((len(task.tilt), len(problem.states) + len(problem.inputs))), guessed=False
        )
        found = _plan(problem, Packed(*pack((task, self._start or unused, self._start is not None), np)))
        point, cost, converged, yielded, following = unpack(np.array(found.vector), found.layout)
        self.plan = trim(problem, point, self._lookahead, float(cost), bool(converged and not yielded.at_end))
        self.k, self.relaxed = self.k + 1, bool(converged and yielded.anywhere)
        self._start = following if converged else None
        if converged:
            self._spare = np.array(self.plan.inputs)
            if yielded.at_end:
                warn(
                    f"The plan at k = {self.k - 1} can't meet the limits on the states by its end, so it breaks them "
                    "as little as it can. Loosen them, or use a longer lookahead.",
                    ConvergenceWarning,
                )
        else:
            cause = why_unsolved(problem, task, start_variables(problem, task, None), point.variables)
            source = "the next one of the last plan that succeeded"
            if not len(self._spare):
                source = "where the solver stopped, and may break the limits"
            warn(f"The plan at k = {self.k - 1} failed, so the input is {source}. {cause}", ConvergenceWarning)
        now = self._spare[0] if len(self._spare) else np.nan_to_num(self.plan.inputs[0], posinf=0.0, neginf=0.0)
        self._spare = self._spare[1:] if len(self._spare) > 1 else self._spare
        return now.copy()

    def _describe(self) -> tuple[str, dict[str, str]]:
        weights = zip(self._problem.weights, self._task.theta, strict=True)
        lines = {"theta": ", ".join(f"{name} = {value:.4g}" for name, value in weights), "k": str(self.k)}
        return f"Controller with a lookahead of {counted(self._lookahead, 'step')}", lines
