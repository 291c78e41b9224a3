"""`Priors` as JSON, so that a result can remember them. NumPyro is imported only where there is a prior."""

import inspect
import uuid
from functools import partial
from typing import Any, TypeAlias

import jax
import numpy as np

from .options import Priors

Json: TypeAlias = dict[str, Any]

_UNSTORABLE: dict[str, Priors] = {}
"""By a token, the priors that hold code of the user's own. No file can keep those, but this process does."""


def priors_to_json(priors: Priors) -> Json:
    """Each distribution as its family in NumPyro and its arguments; or a token, if one can't be made again so."""
    try:
        return {
            "weights": {name: _described(prior) for name, prior in (priors.weights or {}).items()},
            "relative_to": priors.relative_to,
            **{name: _described(prior) for name in ("inputs", "noise") if (prior := getattr(priors, name)) is not None},
        }
    except TypeError:
        token = next((token for token, kept in _UNSTORABLE.items() if kept is priors), uuid.uuid4().hex)
        _UNSTORABLE[token] = priors
        return {"token": token}


def priors_from_json(fields: Json) -> Priors | None:
    """The inverse of `priors_to_json`. None for another process's token, or a family that NumPyro no longer has."""
    if "token" in fields:
        return _UNSTORABLE.get(fields["token"])
    try:
        weights = {name: _built(each) for name, each in fields["weights"].items()}
        others = {name: _built(fields[name]) for name in ("inputs", "noise") if name in fields}
    except TypeError:
        return None
    return Priors(weights, fields["relative_to"], **others)


def _described(value: object) -> Any:
    """Raises TypeError unless `_built` gives the same distribution back."""
    from numpyro.distributions import Distribution

    if not isinstance(value, Distribution):
        if np.asarray(value).dtype == object:
            raise TypeError
        return np.asarray(value).tolist()
    declared = inspect.signature(type(value).__init__).parameters.values()
    arguments = [each for each in declared if each.name != "validate_args" and hasattr(value, each.name)]
    needed = [each.name for each in arguments if each.default is not None]
    # Arguments that default to None are alternatives, such as a covariance and its root.
    for chosen in [[each.name] for each in arguments if each.default is None] or [[]]:
        fields = {name: _described(getattr(value, name)) for name in needed + chosen}
        description = {"family": type(value).__name__, "arguments": fields}
        if _are_equal(_built(description), value):
            return description
    raise TypeError


def _built(description: Any) -> Any:
    """A file can name only NumPyro's distributions, so reading one runs no other code."""
    from numpyro import distributions

    if not isinstance(description, dict):
        return np.array(description) if isinstance(description, list) else description
    family = getattr(distributions, description["family"], None)
    if not (isinstance(family, type) and issubclass(family, distributions.Distribution)):
        raise TypeError
    arguments = description["arguments"]
    return family(**{n: tuple(value) if n.endswith("shape") else _built(value) for n, value in arguments.items()})


def _are_equal(first: Any, second: Any) -> bool:
    same_kind = type(first) is type(second) and first.shape() == second.shape()
    leaves = [jax.tree.leaves(each) for each in (first, second)]
    close = partial(np.allclose, rtol=1e-12, atol=0)
    return same_kind and len(leaves[0]) == len(leaves[1]) and all(map(close, *leaves))
