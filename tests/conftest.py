"""The order of the test files, and how hard the compiler works for them."""

import pytest

from ioc_ppl._runtime import cache, compilation

# Each file runs whole on one worker, so the longest go first and no core idles at the end.
LONGEST = [
    "notebooks",
    "experiments",
    "feedback",
    "studies",
    "sample",
    "sampler_exact",
    "invariance",
    "findings",
    "collapse",
    "docs",
]

# Most programs run only a few times in a test, and making their machine code is most of the suite's time. So that code
# is left unoptimised, but for the chain, for these files, and in other processes: they get what users get.
OPTIMISED = {"studies", "collapse", "recorded", "cache", "notebooks", "experiments", "feedback"}
CHAIN = "_advance"


def pytest_collection_modifyitems(items):
    ranks = {f"test_{name}": rank for rank, name in enumerate(LONGEST)}
    items.sort(key=lambda item: ranks.get(item.path.stem, len(ranks)))


def compile_quickly(traced, options):
    quick = {} if traced.fun_name == CHAIN else {"xla_backend_optimization_level": 0}
    return cache.load_or_compile(traced, options | quick)


@pytest.fixture(autouse=True, scope="module")
def compiler(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.path.stem.removeprefix("test_") not in OPTIMISED:
            patch.setattr(compilation, "load_or_compile", compile_quickly)
        yield
