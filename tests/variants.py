"""Every expert and every pooling, on one small study. `test_matrix.py` runs each public call on each combination.

To test a new expert, add it to `EXPERTS`. `python -m tests.variants` records the answers of those that have none yet.
"""

import json
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import pytest
from numpyro import distributions as dist

import ioc_ppl as ioc
from tests.biased import Biased

ANSWERS = Path(__file__).parent / "fixtures" / "matrix.json"
THETA = np.array([1.0, 0.3, 0.7])
FIX = {"error": 1.0}
DRAG = 0.4
STEPS = 12
STARTS = {"a": [0.0, 0.0], "b": [1.0, -1.0], "c": [3.5, 0.5], "d": [0.5, 1.0], "e": [3.0, -0.5]}
REPEATS = 4
NOISE_SD = {"force": 0.03, "position": 0.01}
SENSING = {
    "senses": ["position"],
    "disturbances": {"position": 0.1},
    "motor_noise": {"force": 0.05},
    "start_spread": False,
}

CART = ioc.Problem(
    states=["position", "speed"],
    inputs=["force"],
    dt=0.25,
    dynamics=lambda x, u, dt, drag: [x[0] + dt * x[1], x[1] + dt * (u[0] - drag * x[1])],
    features=lambda x, u: {"error": (x[0] - 2) ** 2, "speed": x[1] ** 2, "effort": u[0] ** 2},
    constraints=lambda x, u, least: [u[0] - 1.5, least - u[0]],
    context={"least": -1.5},
    parameters={"drag": dist.LogNormal(-1.0, 0.5)},
)


@dataclass(frozen=True)
class Expert:
    true: object  # the `demonstrator` that makes the data
    fitted: object  # the one that the fits are given
    unknowns: dict  # the true value of each of its own rows in a summary
    refuses: dict  # {a word of the error: keywords of `sample`}
    marks: tuple = ()
    draws: int = 500  # for one cost
    pooled_draws: int = 500  # A population repeats its moves until it mixes.
    wander: float = 0.0  # how far disturbances may take the mean of a task's positions


EXPERTS = {
    "one plan": Expert(None, None, {}, {}),
    "feedback": Expert(
        true=ioc.Feedback(motor_noise={"force": 0.05}),
        fitted=ioc.Feedback(start_spread=False, weight_spread=False),
        unknowns={"motor_noise[force]": 0.05},
        refuses={"slack": {"slack": 2.0}, "heavy_tails": {"noise": ioc.Noise(heavy_tails=True)}},
    ),
    "wayward": Expert(
        true=ioc.Feedback(motor_noise={"force": 0.05}, weight_spread={"effort": 0.1}, motor_correlation=0.5),
        fitted=ioc.Feedback(start_spread=False, weight_spread=["effort"], motor_correlation=True),
        unknowns={"motor_noise[force]": 0.05, "weight_spread[effort]": 0.1, "motor_correlation": 0.5},
        refuses={},
        marks=(pytest.mark.extended,),
        draws=1200,
        pooled_draws=800,
    ),
    "perceiving": Expert(
        true=ioc.Feedback(sensory_noise={"position": 0.1}, delay=2, **SENSING),
        fitted=ioc.Feedback(weight_spread=False, sensory_noise=True, delay=[0, 2, 5], **SENSING),
        unknowns={"sensory_noise[position]": 0.1},
        refuses={},
        marks=(pytest.mark.extended,),
        draws=1500,
        wander=0.2,
    ),
    "biased": Expert(
        true=Biased(bias={"force": 0.1}),
        fitted=Biased(),
        unknowns={"bias[force]": 0.1},
        refuses={"autocorrelated": {"noise": ioc.Noise(autocorrelated=True)}},
        marks=(pytest.mark.slow,),
    ),
}

POOLINGS = {"one cost": (0.0, dict), "population": (0.15, ioc.Population)}
"""The sd of the members' log weights, and what turns their data into the argument `data`."""


@dataclass(frozen=True)
class Variant:
    """One combination. Its results are computed once, and shared by the tests."""

    expert_name: str
    pooling_name: str

    def __str__(self):
        return f"{self.expert_name}, {self.pooling_name}"

    @property
    def expert(self):
        return EXPERTS[self.expert_name]

    @property
    def marks(self):
        return (pytest.mark.extended,) if str(self) == "biased, population" else self.expert.marks

    @property
    def keywords(self):
        return {"fix": FIX, "demonstrator": self.expert.fitted}

    def simulate(self, seed, theta=THETA):
        """A task for each start. The first speed of the last is unknown."""
        spread, pool = POOLINGS[self.pooling_name]
        factors = np.exp(spread * np.random.default_rng(0).standard_normal((len(STARTS), 3)) * [0, 1, 1])
        keywords = {"noise_sd": NOISE_SD, "parameters": {"drag": DRAG}, "demonstrator": self.expert.true}
        tasks = {
            label: ioc.simulate(CART, theta * factor, x0, STEPS, count=REPEATS, seed=10 * seed + index, **keywords)
            for index, ((label, x0), factor) in enumerate(zip(STARTS.items(), factors, strict=True))
        }
        tasks["e"].x0[1] = np.nan
        return pool(tasks)

    @cached_property
    def data(self):
        return self.simulate(seed=0)

    @cached_property
    def held_out(self):
        return self.simulate(seed=1)

    @cached_property
    def estimate(self):
        return ioc.fit_map(CART, self.data, **self.keywords)

    @cached_property
    def posterior(self):
        draws = self.expert.draws if self.pooling_name == "one cost" else self.expert.pooled_draws
        return ioc.sample(CART, self.data, draws=draws, warmup=300, chains=2, predictive=True, **self.keywords)

    def answers(self):
        """{call: {quantity: (value, sd)}}."""
        found = {"fit_map": _rows(self.estimate)}
        if self.pooling_name == "one cost":
            found["fit_tls"] = _rows(ioc.fit_tls(CART, self.data, **self.keywords))
        draws = self.posterior.posterior
        columns = {name: draws["theta"].sel(weight=name) for name in CART.weights[1:]} | {"drag": draws["drag"]}
        found["sample"] = {name: _moments(values) for name, values in columns.items()}
        for kind, result in {"estimate": self.estimate, "posterior": self.posterior}.items():
            predicted = ioc.predict(CART, result, STARTS["b"], STEPS)
            replicated = ioc.replicate(CART, result, STARTS["b"], STEPS)
            found[f"draws of the {kind}"] = {
                "predict": _moments(predicted.states[:, -1, 0]),
                "replicate": _moments(replicated.states[:, -1, 0]),
                "score": _moments(ioc.score(CART, self.held_out, result)),
            }
        return found


def _rows(estimate):
    return {name: (row["estimate"], row["sd"]) for name, row in estimate.summary().iterrows() if row["sd"] > 0}


def _moments(values):
    return float(np.mean(values)), float(np.std(values))


@cache
def variants():
    return [Variant(expert, pooling) for expert in EXPERTS for pooling in POOLINGS]


if __name__ == "__main__":
    recorded = json.loads(ANSWERS.read_text()) if ANSWERS.exists() else {}
    recorded |= {str(variant): variant.answers() for variant in variants() if str(variant) not in recorded}
    ANSWERS.write_text(json.dumps(recorded, indent=1) + "\n")
