"""What an estimate keeps of an expert who reacts."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._demonstrator.feedback import Feedback, Sources
from .._demonstrator.levels import from_softened_log, softened_log
from .._types import Bool, Float


class Candidate(NamedTuple):
    """The estimate under one lookahead. The first four fields are those of `Details`."""

    direction: Float[np.ndarray, " q"]
    free: Float[np.ndarray, " f"]
    root: Float[np.ndarray, "q+f factors"]
    parameter_rows: Float[np.ndarray, "entries 3"]
    constants: Float[np.ndarray, " entries"]  # the parameters' values
    levels: Float[np.ndarray, " levels"]
    level_root: Float[np.ndarray, "levels factors"]  # further rows of `root`
    lookahead: int  # zero for planning to the task's end
    probability: float


class Expert(NamedTuple):
    sources: Sources[list[str]]  # the names of each source's entries
    open: Bool[np.ndarray, " levels"]  # which were estimated
    candidates: list[Candidate]  # those that the data don't rule out, with the best first

    @property
    def _entries(self) -> list[tuple[str, str]]:
        return [(source, name) for source, names in self.sources._asdict().items() for name in names]

    def filled_in(self, given: Feedback) -> Feedback:
        """`given`, with the best candidate's values for all that it left open."""
        best, found = self.candidates[0], dict[str, dict[str, float]]()
        for (source, name), variance, estimated in zip(self._entries, best.levels, self.open, strict=False):
            if estimated:
                found.setdefault(source, {})[name] = float(np.sqrt(variance))
        changes: dict[str, Any] = {"start_spread": given.start_spread or False, **found}
        return replace(given, lookahead=best.lookahead or None, **changes)

    def rows(self, width: float) -> dict[str, Float[np.ndarray, "4"]]:
        """For each estimated sd: its value, its standard error, and ends that span the candidates."""
        index = np.flatnonzero(self.open[: len(self._entries)])
        variances = np.array([candidate.levels[index] for candidate in self.candidates])
        errors = np.array([np.linalg.norm(candidate.level_root[index], axis=1) for candidate in self.candidates])
        lower, upper = (np.sqrt(shifted_variances(variances, errors, side * width * errors)) for side in (-1, 1))
        sd = np.sqrt(variances[0])
        table = np.column_stack([sd, np.sqrt(variances[0] + errors[0]) - sd, lower.min(0), upper.max(0)])
        return {"{}[{}]".format(*self._entries[i]): row for i, row in zip(index, table, strict=True)}

    def to_json(self) -> dict[str, object]:
        candidates = [
            {name: np.asarray(value).tolist() for name, value in each._asdict().items()} for each in self.candidates
        ]
        return {"sources": self.sources._asdict(), "open": self.open.tolist(), "candidates": candidates}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Expert":
        candidates = []
        for each in fields["candidates"]:
            parts: dict[str, Any] = {n: np.array(v, float) if isinstance(v, list) else v for n, v in each.items()}
            candidate = Candidate(**parts)
            candidates.append(candidate._replace(parameter_rows=candidate.parameter_rows.reshape(-1, 3)))
        return cls(Sources(**fields["sources"]), np.array(fields["open"]), candidates)


def shifted_variances(variances: np.ndarray, errors: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Variances with these standard errors, moved on the scale on which those are about Gaussian."""
    soft = np.where(errors > 0, errors, 1.0)
    moved = from_softened_log(softened_log(variances, soft) + shifts / (variances + soft), soft)
    return np.where(errors > 0, moved, variances)
