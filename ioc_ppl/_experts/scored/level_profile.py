"""The likelihood's profile along a variance, whose standard error says little once it is as large as the variance."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ioc_ppl._types import Float

from .fit import ROUGH, ScoredFit, fisher_scoring, score_at

_FACTOR = 3.0  # from one node to the next
_MOST_UP, _MOST_DOWN = 9, 14
_HIGH = 4.0  # No interval that is asked for reaches beyond this height.
_TOLERANCE = ROUGH / 10


def level_profile(fit: ScoredFit, index: int, widening: float) -> Float[np.ndarray, "nodes 2"]:
    """Rising pairs of a signed height and the value there of the open level `index`.

    A height is the root of twice the fall in log density, over `widening`, so that it counts standard errors.
    """
    model = fit.likelihood
    place = np.flatnonzero(model.open)[index]
    level = fit.levels[place]
    chosen = np.arange(len(model.open)) == place

    def walk(values: Float[np.ndarray, " k"]) -> Iterator[tuple[float, float]]:
        unknowns = fit.unknowns._replace(free=np.delete(fit.unknowns.free, len(fit.free) + index))
        height = 0.0
        for value in values:
            held = replace(model, open=model.open & ~chosen, known=np.where(chosen, value, model.known))
            found = fisher_scoring(score_at(held, fit.goal, unknowns, fit.variant), _TOLERANCE)
            lost = not found.solved or found.failures > fit.failures
            rise = 0.0 if lost else np.sqrt(2 * max(found.value - fit.value, 0.0)) / widening
            yield (height := max(rise, np.nextafter(height, np.inf))), value
            if height > _HIGH:
                return
            unknowns = unknowns if lost else found.unknowns

    stride = max(level, fit.resolution[index]) / 2
    up = walk(level + stride * (_FACTOR ** np.arange(1, _MOST_UP + 1) - 1))
    down = walk(np.append(level / _FACTOR ** np.arange(1, _MOST_DOWN + 1), 0.0) if level else np.zeros(0))
    return np.array([*[(-height, value) for height, value in down][::-1], (0.0, level), *up])
