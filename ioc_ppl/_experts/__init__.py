"""The experts: how weights become recordings. Only this file knows which there are."""

from collections.abc import Mapping
from typing import Any, cast

from .._errors import check_names, check_type
from .feedback.arguments import Feedback
from .feedback.expert import Reacting
from .interface import Expert
from .one_plan.expert import OnePlan


def expert_of(demonstrator: object) -> Expert:
    """The expert that the argument `demonstrator` stands for."""
    if demonstrator is None:
        return OnePlan()
    if isinstance(demonstrator, Expert):
        return demonstrator
    check_type("demonstrator", demonstrator, Feedback, "a Feedback(...), or None for an expert who follows one plan")
    return Reacting(cast(Feedback, demonstrator))


def stored_demonstrator(fields: Mapping[str, Any]) -> object:
    """The inverse of `Expert.stored`."""
    if "demonstrator" not in fields:
        return None
    if "expert" not in fields:
        return Feedback(**{"weight_spread": False, "per_step": True} | fields["demonstrator"])  # as in format version 2
    check_names("The result", [fields["expert"]], Expert.kinds, "experts that this program has defined")
    return Expert.kinds[fields["expert"]](**fields["demonstrator"])
