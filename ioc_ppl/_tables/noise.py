"""How noisy a recording is."""

import numpy as np

SAMPLED = 100_000  # values, from which the noise is estimated
_FEWEST = 5  # differences, of which a median means something
_MEDIAN_OF_NOISE = 0.6745 * np.sqrt(70)  # of the size of the fourth differences of standard normal noise


def noise_level(values: np.ndarray) -> float:
    """The sd of the white noise on a smooth signal, whose own fourth differences are next to nothing."""
    differences = np.abs(np.diff(values[:SAMPLED], 4))
    differences = differences[~np.isnan(differences)]
    return float(np.median(differences) / _MEDIAN_OF_NOISE) if len(differences) >= _FEWEST else 0.0
