"""Findings, and the report that lists them."""

import textwrap
from dataclasses import dataclass
from html import escape
from typing import Literal, TypeAlias

from ._display import counted
from ._errors import ConvergenceWarning, FitWarning, IdentifiabilityWarning, MisfitWarning
from ._warnings import warn

Kind: TypeAlias = Literal["identifiability", "misfit", "convergence"]

LINE_WIDTH = 100  # of a printed finding
_CATEGORIES = {"identifiability": IdentifiabilityWarning, "misfit": MisfitWarning, "convergence": ConvergenceWarning}


@dataclass(frozen=True)
class Finding:
    """One reason to distrust a result.

    Attributes:
        kind: "identifiability", "misfit" or "convergence".
        weights: the names of the weights and parameters concerned.
        message: what is wrong.
        advice: what to do.
    """

    kind: Kind
    weights: tuple[str, ...]
    message: str
    advice: str

    @property
    def category(self) -> type[FitWarning]:
        """The class of the warning that a fit raises for it."""
        return _CATEGORIES[self.kind]

    def __str__(self) -> str:
        return f"{self.message} {self.advice}"


@dataclass(frozen=True, repr=False)
class Report:
    """What `check` found. `findings` is empty if the result passed every check."""

    findings: list[Finding]

    def __repr__(self) -> str:
        wrap = textwrap.TextWrapper(LINE_WIDTH, "- ", "  ", break_long_words=False, break_on_hyphens=False)
        return "\n".join(
            [_title(self.findings), *(wrap.fill(f"{finding.kind}: {finding}") for finding in self.findings)]
        )

    def _repr_html_(self) -> str:
        return as_html(self.findings)


def _title(findings: list[Finding]) -> str:
    return counted(len(findings), "finding") if findings else "No findings: every check passed."


def as_html(findings: list[Finding]) -> str:
    """A list for a notebook. Its classes keep MathJax from reading a $ in a user's name as a formula."""
    items = "".join(f"<li><b>{f.kind}</b>: {escape(f.message)} <i>{escape(f.advice)}</i></li>" for f in findings)
    return f'<div class="tex2jax_ignore mathjax_ignore"><b>{_title(findings)}</b><ul>{items}</ul></div>'


def raise_warnings(findings: list[Finding]) -> None:
    """A warning of its own class for each finding."""
    for finding in findings:
        warn(str(finding), finding.category)
