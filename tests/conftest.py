"""The order of the test files. Each runs whole on one worker, so the longest go first and no core idles at the end."""

LONGEST = [
    "notebooks",
    "experiments",
    "studies",
    "sample",
    "sampler_exact",
    "invariance",
    "findings",
    "collapse",
    "docs",
]


def pytest_collection_modifyitems(items):
    ranks = {f"test_{name}": rank for rank, name in enumerate(LONGEST)}
    items.sort(key=lambda item: ranks.get(item.path.stem, len(ranks)))
