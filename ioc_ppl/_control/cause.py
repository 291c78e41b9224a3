"""Why a forward solve failed or can't be trusted, as a value that carries its remedy."""

from typing import Literal, NamedTuple


class Cause(NamedTuple):
    """`message` and `advice` are whole sentences. "undefined" means that a function isn't finite."""

    kind: Literal["undefined", "stiff", "unbounded", "infeasible", "kink", "unfinished"]
    message: str
    advice: str

    def __str__(self) -> str:
        return f"{self.message} {self.advice}"
