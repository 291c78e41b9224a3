"""The keywords that the inference calls share, and how a call inherits them from a result."""

from typing import Any, cast

from .._control.arguments import check_problem
from .._control.problem import Problem
from .._errors import check_type
from .._experts import expert_of
from .._model.options import NO_PRIORS, AutoNoise, Noise, Priors, are_given
from .._model.settings import Settings, check_fix, check_slack, check_without
from .._results.result import Result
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
    demonstrator = base.demonstrator if demonstrator is INHERITED else demonstrator
    if slack is None or slack is INHERITED:  # It means nothing to another kind of expert.
        slack = (base if type(demonstrator) is type(base.demonstrator) else Settings()).slack
    noise = base.noise if noise is None or noise is INHERITED else noise
    if isinstance(noise, AutoNoise) or (isinstance(noise, str) and noise == "auto"):
        noise = expert_of(demonstrator).auto_noise
    check_type("noise", noise, Noise, "'auto' or a Noise, such as Noise(cov='diagonal')")
    priors = base.priors if priors is None else priors
    check_type("priors", priors, Priors, "a Priors")
    given = cast(Priors, priors) if are_given(cast(Priors, priors)) else NO_PRIORS
    fix = check_fix(problem, base.fix if fix is INHERITED else fix)
    without = check_without(problem, base.without if without is INHERITED else without, fix, given)
    settings = Settings(fix, cast(Noise, noise), check_slack(slack), given, demonstrator, without)
    settings.expert.check(problem, settings)
    return settings


def warn_of_lost_priors(result: Result, advice: str) -> None:
    """Say so if a stored result had priors that it can't supply."""
    if result.settings.lost_priors:
        warn(
            f"This result was fitted with priors that it doesn't keep, so this call goes without them. {advice}",
            UserWarning,
        )
