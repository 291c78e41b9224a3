"""The keywords that the inference calls share, and how a call inherits them from a result."""

from typing import Any, cast

from .._control.arguments import check_problem
from .._control.problem import Problem
from .._demonstrator.feedback import Feedback, check_demonstrator
from .._errors import InputError, check_type
from .._model.options import Noise, Priors, are_given
from .._model.reacting import check_applies
from .._model.reporting import Settings, check_fix, check_slack, check_without
from .._warnings import warn


class _Inherited:
    def __repr__(self) -> str:
        return "<as the result has it, or the default>"

    def __reduce__(self) -> str:
        return "INHERITED"


INHERITED: Any = _Inherited()
"""The default of a keyword that a result can pass on. It has no type, so that it suits each of them."""


def settle(
    problem: Problem,
    fix: object,
    noise: object,
    slack: object = None,
    priors: object = None,
    earlier: Settings | None = None,
    demonstrator: object = INHERITED,
    without: object = INHERITED,
) -> Settings:
    """Check the keywords. Those left out come from the `earlier` result, or else are the defaults."""
    check_problem(problem)
    base = earlier or Settings()
    noise = base.noise if noise is None or noise is INHERITED else noise
    check_type("noise", noise, Noise, "a Noise, such as Noise(cov='diagonal')")
    if priors is not None:
        check_type("priors", priors, Priors, "a Priors")
    expert = cast(Feedback | None, base.demonstrator if demonstrator is INHERITED else demonstrator)
    check_demonstrator(expert)
    if expert is not None:
        check_applies(problem, expert, cast(Noise, noise), cast(Priors | None, priors))
        base = base._replace(slack=Settings().slack)
        if slack is not None and slack is not INHERITED and check_slack(slack) != base.slack:
            raise InputError("slack belongs to the expert who follows one plan. With Feedback, leave it out.")
    fix = check_fix(problem, base.fix if fix is INHERITED else fix)
    without = base.without if without is INHERITED else without
    return Settings(
        fix=fix,
        noise=cast(Noise, noise),
        slack=check_slack(base.slack if slack is None or slack is INHERITED else slack),
        had_priors=isinstance(priors, Priors) and are_given(priors),
        demonstrator=expert,
        without=check_without(problem, without, fix, cast(Priors, priors or Priors())),
    )


def warn_of_lost_priors(earlier: Settings, priors: Priors | None) -> None:
    if earlier.had_priors and priors is None:
        warn(
            "The posterior was sampled with priors, which a result doesn't keep, so this fit goes without them. "
            "Pass the same priors= again, or priors=Priors() if that is what you want.",
            UserWarning,
        )
