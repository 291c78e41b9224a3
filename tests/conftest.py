"""The order of the test files, their warnings, and how hard the compiler works for them."""

from functools import partial
from pathlib import Path

import pytest

from ioc_ppl._runtime import cache, compilation

# Each file, and each variant of the matrix, runs whole on one worker. The longest go first, so no core idles.
LONGEST = "sampler_exact docs notebooks experiments matrix feedback sample population studies findings release".split()  # noqa: SIM905

# Most programs run only a few times in a test, and making their machine code is most of the suite's time. So that code
# is left unoptimised, but for these files, for the chain in these further ones, and in other processes.
OPTIMISED = {"studies", "collapse", "recorded", "cache", "notebooks", "experiments", "feedback", "cohort_cluster"}
LONG_CHAINS = {"matrix", "sampler_exact", "invariance", "release", "docs", "sample", "population", "without", "ragged"}
CHAIN = "_advance"

# All our warnings are UserWarnings. One that a test does not expect fails it, unless a mark of its own says otherwise.
STRICT = pytest.mark.filterwarnings("error::UserWarning", "ignore:::arviz")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent == Path(__file__).parent:
            item.add_marker(STRICT, append=False)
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
