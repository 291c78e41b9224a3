"""The order of the test files, and how hard the compiler works for them."""

from functools import partial

import pytest

from ioc_ppl._runtime import cache, compilation

# Each file runs whole on one worker, so the longest go first and no core idles at the end.
LONGEST = "matrix notebooks experiments feedback sample docs population studies findings release sampler_exact".split()  # noqa: SIM905

# Most programs run only a few times in a test, and making their machine code is most of the suite's time. So that code
# is left unoptimised, but for these files, for the chain in these further ones, and in other processes.
OPTIMISED = {"studies", "collapse", "recorded", "cache", "notebooks", "experiments", "feedback", "cohort_cluster"}
LONG_CHAINS = {"matrix", "sampler_exact", "invariance", "release", "docs", "sample", "population", "without", "ragged"}
CHAIN = "_advance"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        variant = item.callspec.params.get("variant", "") if hasattr(item, "callspec") else ""
        item.add_marker(pytest.mark.xdist_group(f"{item.path.stem}{variant}".replace(", ", "-").replace(" ", "_")))
    ranks = {f"test_{name}": rank for rank, name in enumerate(LONGEST)}
    items.sort(key=lambda item: ranks.get(item.path.stem, len(ranks)))


def compile_quickly(trace, recipe, options, *, optimise_chain):
    quick = {} if optimise_chain and recipe.function.__name__ == CHAIN else {"xla_backend_optimization_level": 0}
    return cache.load_or_compile(trace, recipe, options | quick)


@pytest.fixture(autouse=True, scope="module")
def compiler(request):
    name = request.path.stem.removeprefix("test_")
    with pytest.MonkeyPatch.context() as patch:
        if name not in OPTIMISED:
            patch.setattr(compilation, "load_or_compile", partial(compile_quickly, optimise_chain=name in LONG_CHAINS))
        yield
