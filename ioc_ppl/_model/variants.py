"""An expert's discrete choices, such as a lookahead and a delay, as the digits of one whole number: its *variant*."""

from collections.abc import Iterable, Sequence
from typing import TypeVar, cast

from .._types import Array

Variant = TypeVar("Variant", bound=int | Array)

BASE = 10**7
"""Every choice is less than this."""


def variant_of(choices: Iterable[Variant]) -> Variant:
    """The first choice is the last digit."""
    return cast(Variant, sum(choice * BASE**place for place, choice in enumerate(choices)))


def choices_in(variant: Variant, names: Sequence[str]) -> dict[str, Variant]:
    """The inverse of `variant_of`, without the digits that have no name."""
    return {name: cast(Variant, variant // BASE**place % BASE) for place, name in enumerate(names) if name}
