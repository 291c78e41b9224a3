"""The persistent compilation cache, each case in a fresh process."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """
import json, jax
{before}
import ioc_ppl
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
threshold = jax.config.jax_persistent_cache_min_compile_time_secs
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
value = float(jax.jit(lambda x: 2 * x)(1.5))
hit = any(event.endswith("cache_hits") for event in events)
print(json.dumps(dict(value=value, hit=hit, place=jax.config.jax_compilation_cache_dir, threshold=threshold)))
"""


@pytest.fixture
def run(tmp_path):
    def run(before="", **settings):
        kept = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "IOC_", "XDG_"))}
        finished = subprocess.run(
            [sys.executable, "-c", SCRIPT.format(before=before)],
            env=kept | {"HOME": str(tmp_path)} | {name: str(value) for name, value in settings.items()},
            cwd=Path(__file__).parents[1],
            capture_output=True,
            text=True,
            check=True,
        )
        report = json.loads(finished.stdout)
        assert report["value"] == 3.0
        assert "Warning" not in finished.stderr
        return report

    return run


def test_the_default_place_serves_the_next_run_and_heals(run, tmp_path):
    assert not run()["hit"]
    assert run()["hit"]
    entries = list((tmp_path / ".cache" / "ioc-ppl").glob("*-cache"))
    assert entries
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:40])
    assert not run()["hit"]
    assert run()["hit"]


def test_it_works_after_jax_has_compiled(run, tmp_path):
    run("jax.jit(lambda x: x + 1)(1.0)", XDG_CACHE_HOME=tmp_path / "caches")
    assert list((tmp_path / "caches" / "ioc-ppl").glob("*-cache"))


def test_it_can_be_turned_off(run, tmp_path):
    assert run(IOC_PPL_CACHE="off")["place"] is None
    assert not list(tmp_path.iterdir())


def test_the_users_own_place_wins(run, tmp_path):
    report = run(JAX_COMPILATION_CACHE_DIR=tmp_path / "own", IOC_PPL_CACHE=tmp_path / "ours")
    assert (report["place"], report["threshold"]) == (str(tmp_path / "own"), 1.0)
    assert not (tmp_path / "ours").exists()


def test_the_users_own_threshold_wins(run, tmp_path):
    report = run(JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=1, IOC_PPL_CACHE=tmp_path / "ours")
    assert (report["place"], report["threshold"]) == (str(tmp_path / "ours"), 1.0)


def test_a_place_that_cannot_be_made_costs_only_time(run, tmp_path):
    (tmp_path / "file").touch()
    assert run(IOC_PPL_CACHE=tmp_path / "file" / "cache")["place"] is None


def test_a_place_that_cannot_be_written_costs_only_time(run, tmp_path):
    # File permissions don't bind a root user, so the folder is replaced by a file instead.
    spoil = "import ioc_ppl, pathlib; p = pathlib.Path(jax.config.jax_compilation_cache_dir); p.rmdir(); p.touch()"
    assert not run(spoil, IOC_PPL_CACHE=tmp_path / "ours")["hit"]
