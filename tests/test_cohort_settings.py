"""A store notices a changed setting by whichever way a user's fit reaches it, and resumes if there is none."""

import importlib
import sys
import warnings
from pathlib import Path

import pytest

import ioc_ppl as ioc
from ioc_ppl._cohort.fingerprint import examine

PROBLEM = ioc.systems.spring_damper().problem
CANNED = ioc.load(Path(__file__).parent / "fixtures" / "estimate-v1.nc")

SETTINGS = """

LEVEL = {level}
LOG = []
def level():
    LOG.append(1)
    return LEVEL
def unrelated(path):
    return open(path).read()
class Base:
    level = LEVEL
"""
PREAMBLE = """
import argparse, dataclasses, enum, functools, importlib, json, logging, os, pathlib, sys, threading, types, typing
import jax, numpy as np, pandas as pd
import ioc_ppl as ioc
import lab.settings
LEVEL = {level}
"""
# In each, `fit(None, None)` gives the level.
SEEN = {
    "class attribute": "class C:\n level = LEVEL\nfit = lambda p, d: C.level",
    "nested class": "class C:\n class D:\n  level = LEVEL\nfit = lambda p, d: C.D.level",
    "inherited": "class C(lab.settings.Base): pass\nc = C()\nfit = lambda p, d: c.level",
    "class as a default": "class C:\n level = LEVEL\nfit = lambda p, d, c=C: c().level",
    "property": "class C:\n level = property(lambda self: LEVEL)\nc = C()\nfit = lambda p, d: c.level",
    "cached": "class C:\n @functools.cached_property\n def x(self): return LEVEL\nc = C()\nfit = lambda p, d: c.x",
    "static method": "class C:\n @staticmethod\n def get(): return LEVEL\nfit = lambda p, d: C.get()",
    "class method": "class C:\n x = LEVEL\n @classmethod\n def fit(cls, p, d): return cls.x\nfit = C.fit",
    "setter": "class C:\n def set(self, x): self.x = x\n def __call__(self, p, d): return self.x\n"
    "fit = C()\nfit.set(LEVEL)",
    "slots": "class C:\n __slots__ = ['x']\nc = C()\nc.x = LEVEL\nfit = lambda p, d: c.x",
    "counting dataclass": "@dataclasses.dataclass\nclass C:\n x: int\n calls: int = 0\n"
    " def __call__(self, p, d):\n  self.calls += 1\n  return self.x\nfit = C(LEVEL)",
    "named tuple": "class C(typing.NamedTuple):\n a: int\n def x(self): return LEVEL\n"
    "c = C(0)\nfit = lambda p, d: c.x()",
    "enum": "class C(enum.Enum):\n A = LEVEL\nfit = lambda p, d: C.A.value",
    "arguments": "args = argparse.Namespace(open_loop=LEVEL)\nfit = lambda p, d: args.open_loop",
    "dotted module": "fit = lambda p, d: lab.settings.LEVEL",
    "helper": "fit = lambda p, d: lab.settings.level()",
    "module as an argument": "fit = functools.partial(lambda p, d, s: s.level(), s=lab.settings)",
    "inner import": "def fit(p, d):\n import lab.settings\n return lab.settings.LEVEL",
    "inner import as": "def fit(p, d):\n import lab.settings as s\n return [s.LEVEL for _ in 'a'][0]",
    "inner from": "def fit(p, d):\n from lab.settings import Base, level as x\n return x()",
    "getattr": "class C:\n level = LEVEL\nfit = lambda p, d: getattr(C, 'le' + 'vel')",
    "function attribute": "def fit(p, d):\n fit.calls += 1\n return fit.x\nfit.x, fit.calls = LEVEL, 0",
    "beside a counter": "S = {'x': LEVEL, 'n': 0}\ndef fit(p, d):\n S['n'] = S['n'] + 1\n return S['x']",
    "updated": "S = {'x': LEVEL, 'y': 0}\ndef fit(p, d):\n S.update(y=0)\n return sum(S.values())",
    "copied": "S = {'x': LEVEL, 'y': 1}\ndef fit(p, d):\n S['y'] = S['x']\n return S['y']",
    "bound method": "get = {'x': LEVEL}.get\nfit = lambda p, d: get('x')",
    "cached function": "get = functools.cache(lambda: LEVEL)\nfit = lambda p, d: get()",
    "made by a library": "step = ioc.discretize(lambda x, u: u * LEVEL)\n"
    "fit = lambda p, d: round(float(step([0.0], [1.0], 1.0)[0]))",
    "environment": "fit = lambda p, d: int(os.environ['LAB_LEVEL'])",
    "getenv": "fit = lambda p, d: int(os.getenv('LAB_LEVEL', '0'))",
    "computed variable": "end = 'LEVEL'\nfit = lambda p, d: int(os.environ.get('LAB_' + end))",
    "inner environment": "def fit(p, d):\n from os import environ\n return int(environ.get('LAB_LEVEL'))",
    "command line": "fit = lambda p, d: int(sys.argv[1])",
    "with logs": "calls, counts, lock, log = [], {}, threading.Lock(), logging.getLogger('lab')\n"
    "def fit(p, d):\n"
    " with lock, open('log', 'a') as file, pathlib.Path('log').open(mode='a'):\n  file.write('x')\n"
    " counts[d] = counts.get(d, 0) + 1\n log.debug('x')\n print(end='', file=sys.stderr)\n"
    " return calls.append(d) or LEVEL",
}
UNSEEN = {
    "file": "fit = lambda p, d: json.load(open('level'))",
    "path": "fit = lambda p, d: int(pathlib.Path('level').read_text())",
    "library's reader": "fit = lambda p, d: np.loadtxt('level')",
    "renamed reader": "from pandas import read_csv as get\nfit = lambda p, d: get('level')",
    "reading helper": "fit = lambda p, d: lab.settings.unrelated('level')",
    "globals": "fit = lambda p, d: globals()['LEVEL']",
    "eval": "fit = lambda p, d: eval('LEVEL')",
    "importlib": "fit = lambda p, d: importlib.import_module('lab.settings').LEVEL",
    "sys.modules": "fit = lambda p, d: sys.modules.get('lab.settings').LEVEL",
    "import that fails for now": "def fit(p, d):\n import elsewhere",
    "thread's own": "own = threading.local()\nfit = lambda p, d: own.level",
}


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Makes a script's `fit` as a new process would, with the level set wherever it may be read."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "lab").mkdir()

    def forget():
        for name in "lab", "lab.settings":
            sys.modules.pop(name, None)

    def start(source, level):
        forget()
        (tmp_path / "lab" / "settings.py").write_text(SETTINGS.format(level=level))
        importlib.invalidate_caches()
        monkeypatch.setenv("LAB_LEVEL", str(level))
        monkeypatch.setattr(sys, "argv", ["script", str(level)])
        script = {"__name__": "script"}
        exec(PREAMBLE.format(level=level) + source, script)
        return script["fit"]

    yield start
    forget()


@pytest.mark.quick
@pytest.mark.parametrize("source", SEEN.values(), ids=SEEN)
def test_the_key_changes_with_the_setting_and_with_nothing_else(start, source):
    fit = start(source, 1)
    first = examine(fit)
    assert fit(None, None) == 1 and not first.doubts
    assert examine(fit) == examine(start(source, 1)) == first
    fit = start(source, 2)
    assert examine(fit).digest != first.digest and fit(None, None) == 2


@pytest.mark.quick
@pytest.mark.parametrize("source", UNSEEN.values(), ids=UNSEEN)
def test_what_cannot_be_followed_is_doubted(start, source):
    assert examine(start(source, 1)).doubts


def test_a_fit_that_reads_a_file_runs_again_and_says_why(tmp_path):
    class Source:
        def level(self):
            return float((tmp_path / "level").read_text())

    def fit(problem, data):
        seen.append(data if data == 0 else data.level())
        return CANNED

    seen = []
    for level in "12":
        (tmp_path / "level").write_text(level)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            ioc.fit_each(fit, PROBLEM, {"plain": 0, "file": Source()}, store=tmp_path)
        assert any("for 'file' are current" in str(w.message) and "'read_text'" in str(w.message) for w in caught)
    assert seen == [0, 1, 2]


def test_the_librarys_own_objects_raise_no_doubt():
    from numpyro import distributions as dist

    priors = ioc.Priors({"a": dist.TruncatedNormal(1.0, 1.0, low=0), "c": dist.LogNormal()}, "b")
    usual = [PROBLEM, CANNED, ioc.Noise(), priors, ioc.sample, lambda p, d, **options: ioc.fit_tls(p, d, **options)]
    assert not examine(usual).doubts
