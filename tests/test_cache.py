"""`compiled`, and the cache that keeps its programs between runs. A new owner stands for a new run."""

import json
import os
import re
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist
from threadpoolctl import threadpool_info, threadpool_limits

import ioc_ppl as ioc
from ioc_ppl._control.packing import Packed, pack, unpack
from ioc_ppl._runtime import HasMemo, ahead, cache, compilation, compiled, compiling_ahead, notice, recipe
from ioc_ppl._runtime.blas import one_blas_thread
from ioc_ppl._runtime.folder import open_folder
from ioc_ppl._runtime.recipe import digest_of

X = np.array([1.0, 2.0, 3.0])
KEYS = [digit * 64 for digit in "abcd"]


class Owner(HasMemo):
    def __init__(self, table=X):
        self._compiled, self.table, self.traces = {}, table, 0


@compiled
def scaled(owner, x, factor=2.0):
    owner.traces += 1
    return factor * x


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    for name in ("IOC_PPL_CACHE", "IOC_PPL_CACHE_SIZE", "JAX_COMPILATION_CACHE_MAX_SIZE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "ioc-ppl"


@contextmanager
def jax_setting(name, value):
    before = jax.config.values[name]
    jax.config.update(name, value)
    try:
        yield
    finally:
        jax.config.update(name, before)


def compiles_afresh():
    """Whether XLA compiles `scaled` in a new run, whose result must be right in any case."""
    names = []

    def record(event, _, fun_name="", **__):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(record)
    try:
        np.testing.assert_array_equal(scaled(Owner(), X), [2, 4, 6])
    finally:
        jax.monitoring.unregister_event_duration_listener(record)
    return any("scaled" in name for name in names)


SCRIPT = """
import json, warnings, jax, jax.numpy as jnp, numpy as np, scipy.special
settings, filters = dict(jax.config.values), list(warnings.filters)
import ioc_ppl
from ioc_ppl._runtime import HasMemo, compiled
changed = sorted(name for name, value in settings.items() if jax.config.values[name] != value)
assert warnings.filters == filters

names = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **more: event.endswith("mlir_module_duration") and names.append(more["fun_name"])
)

def ours(_, matrix):
    return jnp.linalg.cholesky(matrix)[0, 0] + jnp.linalg.eigvalsh(matrix)[1] + jnp.linalg.solve(matrix, matrix)[0, 0]

ours.__module__ = "ioc_ppl"
ours, owner = compiled(ours), HasMemo()
owner._compiled = {}
matrix = np.diag([4.0, 9.0])
values = [float(ours(owner, matrix)), float(ours(owner, jax.device_put(matrix, jax.devices()[1])))]
jax.jit(lambda x: x + np.arange(3.0))(1.0)
print(json.dumps(dict(values=values, changed=changed, lowered=sum("ours" in name for name in names))))
"""


@pytest.mark.quick
def test_a_fresh_process_loads_our_program_in_silence_and_stores_no_other(tmp_path):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "XDG_"))}
    environment |= {"HOME": str(tmp_path), "JAX_NUM_CPU_DEVICES": "2"}
    environment |= {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0", "JAX_COMPILATION_CACHE_MAX_SIZE": "10000000"}
    for lowered in (2, 1):  # The call on the second device is never stored.
        finished = subprocess.run(
            [sys.executable, "-c", SCRIPT], env=environment, cwd=Path(__file__).parents[1], capture_output=True
        )
        assert finished.stderr == b""
        assert json.loads(finished.stdout) == {
            "values": [2 + 9 + 1] * 2,
            "changed": ["jax_cpu_enable_async_dispatch", "jax_enable_x64"],
            "lowered": lowered,
        }
        assert len(list((tmp_path / ".cache" / "ioc-ppl").iterdir())) == 2  # The program, and the way to it.


def test_nothing_reaches_into_jax():
    for path in Path(ioc.__file__).parent.rglob("*.py"):
        assert not re.search(r"jax\._src|from jax import .*\b_src", path.read_text(encoding="utf-8")), path


@pytest.mark.parametrize("damage", [lambda data: data[:40], lambda data: data[:-9] + b"x" * 9, lambda data: b""])
def test_a_damaged_entry_is_replaced(folder, damage):
    assert compiles_afresh() and not compiles_afresh()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert compiles_afresh() and not compiles_afresh()


def test_a_whole_entry_that_cannot_be_loaded_is_replaced(folder):
    compiles_afresh()
    (entry,) = folder.iterdir()
    open_folder().write(entry.stem, b"no executable")
    assert compiles_afresh() and not compiles_afresh()


@pytest.mark.parametrize("size", [3, 100_000])
def test_a_changed_constant_is_another_program(folder, size):
    @compiled
    def look_up(owner, index):
        return jax.lax.cond(index > 0, jax.jit(lambda: jnp.asarray(owner.table)[index]), lambda: 0.0)

    for value in (1.0, 1.0 + 1e-15, 1.0):
        table = np.arange(float(size))
        table[size // 2] = value
        assert look_up(Owner(table), size // 2) == value
    assert len(list(folder.iterdir())) == 2


def cart(drag=0.1, slope=1.0, table=X, method="euler", prior=None, wrap=None, name="effort"):
    @jax.custom_jvp
    def friction(speed):
        return drag * speed

    friction.defjvp(lambda primals, tangents: (friction(*primals), slope * drag * tangents[0]))
    return ioc.Problem(
        states=["speed"],
        inputs=["force"],
        dynamics=ioc.discretize(lambda x, u: u - (wrap or friction)(x), method=method),
        features=lambda x, u, k: {"miss": (x[0] - jnp.asarray(table)[k]) ** 2, name: u[0] ** 2},
        parameters=prior and {"mass": prior},
    )


def test_every_change_to_a_problem_changes_its_recipe():
    long = np.arange(5000.0)
    changes = [{}, {"drag": 0.1 + 1e-16}, {"slope": 2.0}, {"method": "rk4"}, {"method": "backward_euler"}]
    changes += [{"table": long}, {"table": long + (long == 2500)}, {"name": "work"}, {"wrap": jnp.sin}]
    changes += [{"prior": prior} for prior in (dist.Normal(), dist.Normal(1.0), dist.Laplace())]
    digests = [digest_of(cart(**change)) for change in changes]
    assert None not in digests and len(set(digests)) == len(changes)
    assert digests == [digest_of(cart(**change)) for change in changes]


def test_a_problem_with_code_that_its_trace_hides_has_no_recipe():
    class Own(dist.Normal):
        pass

    backward = jax.custom_vjp(lambda x: x)
    backward.defvjp(lambda x: (x, None), lambda _, slope: (slope,))

    def called_back(x):
        return jax.pure_callback(np.sin, x, jax.lax.stop_gradient(x), vmap_method="expand_dims")

    for change in {"prior": Own()}, {"wrap": backward}, {"wrap": called_back}:
        assert digest_of(cart(**change)) is None


def test_a_known_recipe_is_not_traced_unless_the_package_has_changed(monkeypatch):
    def solved():
        traces.clear()
        return ioc.solve(cart(), [1.0, 1.0], [0.0], 3).inputs, bool(traces)

    traces, trace = [], cache.Traced.lower
    monkeypatch.setattr(cache.Traced, "lower", lambda *given, **more: traces.append(1) or trace(*given, **more))
    (first, traced), (second, traced_again) = solved(), solved()
    assert traced and not traced_again and first.tolist() == second.tolist()
    monkeypatch.setattr(recipe, "_file_stamps", lambda: "edited")
    assert solved()[1]


@pytest.mark.parametrize(("watched", "silenced", "lines"), [(True, False, 1), (True, True, 0), (False, False, 0)])
def test_a_long_wait_is_explained_once_to_someone_who_watches(monkeypatch, capsys, watched, silenced, lines):
    module = sys.modules[type(notice).__module__]
    monkeypatch.setattr(module, "is_watched", lambda: watched)
    monkeypatch.setattr(module, "_PATIENCE", 0.0)
    monkeypatch.setattr(module, "_PAUSE", np.inf)
    monkeypatch.setattr(compilation, "notice", own := type(notice)())

    @compiled
    def slow(_, x):
        for thread in threading.enumerate():
            if isinstance(thread, threading.Timer) and getattr(thread.function, "__self__", None) is own:
                thread.join()
        return x

    with own.silenced(silenced):
        slow(Owner(), X), slow(Owner(), X[:2])
    assert capsys.readouterr().err.count("is compiling") == lines


def test_blas_keeps_to_one_thread_until_the_last_caller_leaves():
    def counts():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    first, second = one_blas_thread(), one_blas_thread()
    with threadpool_limits(2, "blas"):
        before = counts()
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert set(counts()) <= {1}
        assert counts() == before


def test_programs_that_differ_only_in_the_argument_they_use():
    pick = compiled(lambda _, *pair, index: 2 * pair[index])
    assert [pick(Owner(), 1.0, 5.0, index=index) for index in (0, 1, 0)] == [2, 10, 2]


def test_random_keys_and_static_fields_survive_the_cache(folder):
    @compiled
    def step(_, key, packed):
        return jax.random.split(key)[0], Packed(2 * packed.vector, packed.layout)

    key = jax.random.key(0)
    for _ in range(2):
        following, packed = step(Owner(), key, Packed(*pack({"a": X}, np)))
        assert following == jax.random.split(key)[0]
        np.testing.assert_array_equal(unpack(packed.vector, packed.layout)["a"], 2 * X)
    assert len(list(folder.iterdir())) == 1


def test_a_program_that_calls_python_is_not_stored(folder):
    cube = compiled(lambda _, x: jax.pure_callback(lambda x: x**3, jax.ShapeDtypeStruct((), float), x))
    assert cube(Owner(), 2.0) == cube(Owner(), 2.0) == 8
    assert not list(folder.iterdir())


def test_the_least_recently_used_go_first_and_only_our_files(folder, monkeypatch):
    monkeypatch.setenv("IOC_PPL_CACHE_SIZE", "3.5kB")
    store = open_folder()
    (folder / "notes.txt").write_bytes(bytes(9000))
    for age, key in enumerate(KEYS[:3]):
        store.write(key, bytes(1000))
        os.utime(folder / f"{key}.ioc-ppl", (age, age))
    assert store.read(KEYS[0]) == bytes(1000)
    store.write(KEYS[3], bytes(1000))
    store.write("e" * 64, bytes(4000))
    store.trim()
    assert {path.stem for path in folder.iterdir()} == {KEYS[0], KEYS[2], KEYS[3], "notes"}


def test_compiling_keeps_to_jaxs_limit(folder):
    compiles_afresh()
    (first,) = folder.iterdir()
    os.utime(first, (0, 0))
    with jax_setting("jax_compilation_cache_max_size", first.stat().st_size * 3 // 2):
        scaled(Owner(), np.ones(4))
    (kept,) = folder.iterdir()
    assert kept != first


def test_which_limit_counts(monkeypatch):
    assert open_folder().limit == 500e6
    monkeypatch.setenv("JAX_COMPILATION_CACHE_MAX_SIZE", "-1")
    assert open_folder().limit == np.inf
    with jax_setting("jax_compilation_cache_max_size", 0):
        assert open_folder() is None
        for text, limit in {"2GB": 2e9, "1234": 1234, "-1": np.inf}.items():
            monkeypatch.setenv("IOC_PPL_CACHE_SIZE", text)
            assert open_folder().limit == limit
    monkeypatch.setenv("IOC_PPL_CACHE_SIZE", "plenty")
    with pytest.raises(ioc.InputError, match="IOC_PPL_CACHE_SIZE"):
        open_folder()


def test_the_draft_of_a_killed_process_goes_like_an_entry(folder, monkeypatch):
    monkeypatch.setenv("IOC_PPL_CACHE_SIZE", "1kB")
    store = open_folder()
    for name in f"jit_f-{KEYS[0]}-cache", f"{KEYS[0]}.x.ioc-ppl-partial":
        (folder / name).write_bytes(bytes(2000))
    store.trim()
    assert [path.name for path in folder.iterdir()] == [f"jit_f-{KEYS[0]}-cache"]


def test_it_can_be_turned_off(folder, tmp_path, monkeypatch):
    with jax_setting("jax_enable_compilation_cache", False):
        assert open_folder() is None
    with jax_setting("jax_compilation_cache_dir", str(tmp_path / "own")):
        assert open_folder() is None
    monkeypatch.setenv("IOC_PPL_CACHE", "off")
    assert compiles_afresh() and not folder.exists()


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_folder_that_others_can_write_is_not_used(folder):
    compiles_afresh()
    folder.chmod(0o777)
    with pytest.warns(UserWarning, match="others can write there"):
        assert compiles_afresh()
    folder.chmod(0o755)
    assert not compiles_afresh()


@pytest.mark.parametrize("way", ["IOC_PPL_CACHE", "XDG_CACHE_HOME", "link"])
def test_on_windows_only_the_folder_in_the_profile_is_used(way, folder, tmp_path, monkeypatch):
    compiles_afresh()  # leaves an entry, as another user might have
    home = tmp_path / "home"
    home.mkdir()
    monkeypatch.setattr(Path, "home", lambda: home)
    monkeypatch.delattr(os, "geteuid", raising=False)
    monkeypatch.delenv("XDG_CACHE_HOME")
    if way == "link":
        (home / ".cache").symlink_to(tmp_path)
    else:
        monkeypatch.setenv(way, str(folder if way == "IOC_PPL_CACHE" else tmp_path))
    with pytest.warns(UserWarning, match="isn't used.*on Windows only") as caught:
        assert compiles_afresh() and compiles_afresh()
    assert len(caught) == 1

    monkeypatch.delenv(way, raising=False)
    (home / ".cache").unlink(missing_ok=True)
    assert compiles_afresh() and not compiles_afresh()


def test_a_folder_that_cannot_be_made_or_written_costs_only_time(folder):
    # Permissions don't bind a root user, so a file takes the folder's place instead.
    store = open_folder()
    folder.rmdir()
    folder.touch()
    store.write(KEYS[0], b"lost")
    store.trim()
    assert store.read(KEYS[0]) is None
    assert compiles_afresh() and compiles_afresh()


def test_one_program_serves_every_kind_of_argument():
    owner = Owner()
    for x in (X, jnp.asarray(X)):
        for factor in (3.0, np.float64(3), np.array(3.0), jnp.asarray(3.0)):
            np.testing.assert_array_equal(scaled(owner, x, factor), [3, 6, 9])
    assert owner.traces == 1


def test_shapes_and_types_may_alternate():
    owner = Owner()
    for x in [X, X, X, X[:2], X, np.arange(3), np.arange(3), X[:2], X]:
        found = scaled(owner, x, 2)
        assert found.dtype == x.dtype and found.tolist() == (2 * x).tolist()
    assert owner.traces == 3


def test_it_works_under_jaxs_transformations_and_stores_none_of_them(folder):
    owner = Owner()
    np.testing.assert_array_equal(jax.jit(jax.vmap(jax.grad(lambda x: scaled(owner, x, x))))(X), 2 * X)
    with jax.disable_jit():
        assert compiled(lambda _, x: float(x))(owner, 2.0) == 2
    with jax.debug_nans(), pytest.raises(FloatingPointError):
        scaled(owner, jnp.inf, 0.0)
    assert not folder.exists()


def test_threads_compile_a_program_once_and_different_ones_together():
    both_tracing, shapes = threading.Barrier(2), []

    @compiled
    def total(_, x):
        shapes.append(x.shape)
        both_tracing.wait(timeout=60)
        return x.sum()

    owner = Owner()
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda x: total(owner, x), [X, X, X[:2], X[:2]])) == [6, 6, 3, 3]
    assert sorted(shapes) == [(2,), (3,)]


def test_a_call_that_fails_leaves_no_thread_tracing_or_compiling(monkeypatch):
    monkeypatch.setattr(ahead, "core_count", lambda: 2)
    other, threads = Owner(), []

    def job():
        threads.append(threading.current_thread())
        while not threads[0].abandoned:
            pass
        scaled.build(other, X[:2])

    with pytest.raises(KeyboardInterrupt), compiling_ahead(job):
        scaled(Owner(), X)
        raise KeyboardInterrupt
    assert other.traces == 1
    threads[0].join()
    assert not next(iter(p for p in other._compiled.values() if hasattr(p, "run")))._executables


def test_work_stays_in_a_thread_that_has_settings_of_its_own(monkeypatch):
    monkeypatch.setattr(ahead, "core_count", lambda: 2)
    with jax.debug_nans(True):
        assert ahead.usable_cores() == 1
    assert ahead.usable_cores() == 2


def test_a_program_is_compiled_ahead_only_while_another_is_built(monkeypatch):
    monkeypatch.setattr(ahead, "core_count", lambda: 2)
    owner, other, threads = Owner(), Owner(), []

    def job():
        threads.append(threading.current_thread())
        scaled.build(other, X)
        raise RuntimeError("This must trouble nobody.")

    for _ in range(2):
        with compiling_ahead(job):
            scaled(owner, X)
    (thread,) = threads
    thread.join()
    traces = other.traces
    assert thread is not threading.current_thread() and other._compiled
    assert list(scaled(other, X)) == [2, 4, 6] and other.traces == traces
