"""The shapes from which programs are compiled before the pilot fit are those that it then gives."""

import numpy as np
import pytest

import ioc_ppl as ioc
from benchmarks.designs import quietly
from ioc_ppl._control.packing import pack
from ioc_ppl._experts.one_plan.gibbs.sampler import GibbsSampler
from ioc_ppl._experts.one_plan.mpec.calibrate import compile_curvatures
from ioc_ppl._model.study import Study
from ioc_ppl._runtime import memo_of
from tests.models import trolley, trolley_data


def programs_of_the_chain(model):
    return pack((model.data, model.guide, model.initial_state(0)), np)[1], model.scheme(resolve=True)


@pytest.mark.parametrize("slack", [0.1, 2.0, "learn"])
@pytest.mark.parametrize("cov", ["step", "diagonal", [[0.01]]])
def test_a_blank_model_has_the_shapes_of_the_real_one(slack, cov):
    model = ioc.network(trolley(), trolley_data(), slack=slack, noise=ioc.Noise(cov=cov))
    assert programs_of_the_chain(GibbsSampler.blank(model.study, model.settings)) == programs_of_the_chain(model)


def test_the_curvatures_are_compiled_for_the_shapes_of_a_fit(monkeypatch):
    with quietly():
        ioc.fit_tls(trolley(), trolley_data())
    monkeypatch.setattr("ioc_ppl._runtime.compilation.load_or_compile", None)
    compile_curvatures(Study(trolley(), trolley_data(), ioc.Noise(), ioc.Priors()))
    assert any(key[0].__name__ == "examine_features" for key in memo_of(trolley()) if isinstance(key, tuple))
