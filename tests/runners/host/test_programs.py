"""The optimizer's programs: in memory, on disk and in the background."""

import collections
import functools
import gc
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache
from threadpoolctl import threadpool_info, threadpool_limits

import jaxquant as jq
from jaxquant.algorithms.core.compiling import for_compiling
from jaxquant.runners.host.engine import disk, programs, replay
from tests.simulators import BOX, TOY, assert_best_tried, assert_same, bowl

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX's modes and fork")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXQUANT_CACHE", str(folder := tmp_path / "programs"))
    return folder


@pytest.fixture
def in_a_new_process(monkeypatch, compilations):
    """Call a small program with nothing in memory. Gives its outcome, and whether it compiled."""

    def call(**options):
        monkeypatch.setattr(programs, "_programs", collections.OrderedDict())
        algorithm = for_compiling(jq.auto(BOX, level=0.9, budget=1_000, **options))
        compilations.clear()
        return programs.call(jax.tree.leaves, algorithm), "jit(leaves)" in compilations

    return call


def test_a_program_is_loaded_from_disk(folder, in_a_new_process):
    (first, compiled), (second, compiled_again) = in_a_new_process(), in_a_new_process()
    assert compiled and not compiled_again and len(list(folder.iterdir())) == 1
    assert_same(first, second)
    assert os.name != "posix" or folder.stat().st_mode & 0o777 == 0o700


def test_other_code_precision_or_processor_has_another_file(folder, in_a_new_process, monkeypatch):
    assert in_a_new_process(constraint=lambda x: x[0] - 0.5)[1]
    assert not in_a_new_process(constraint=lambda x: x[0] - 0.7)[1]
    assert in_a_new_process(constraint=lambda x: 0.5 - x[0])[1] and in_a_new_process()[1]
    with jax.enable_x64(True):
        assert in_a_new_process()[1]
    monkeypatch.setattr(disk, "SOURCE", "edited")
    assert in_a_new_process()[1]
    monkeypatch.setattr(disk, "_machine", lambda: ("another",))
    assert in_a_new_process()[1]


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + b[:98:-1]])
def test_a_damaged_file_is_compiled_again(folder, in_a_new_process, damage):
    expected = in_a_new_process()[0]
    (file,) = folder.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    outcome, compiled = in_a_new_process()
    assert compiled and not in_a_new_process()[1]
    assert_same(outcome, expected)


@posix
def test_what_others_can_write_to_or_own_is_not_used(folder, in_a_new_process, monkeypatch):
    in_a_new_process()
    (file,) = folder.iterdir()
    for place in file, folder:
        place.chmod(0o777)
        assert in_a_new_process()[1]
    folder.chmod(0o700)
    assert not in_a_new_process()[1]
    monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    assert in_a_new_process()[1]


def test_no_cache_means_only_compiling(tmp_path, in_a_new_process, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    for setting in "off", "file/programs":
        monkeypatch.setenv("JAXQUANT_CACHE", setting)
        assert in_a_new_process()[1] and in_a_new_process()[1]
    assert os.listdir() == ["file"]


def test_the_folder_is_bounded_and_others_files_are_spared(folder, in_a_new_process, monkeypatch):
    folder.mkdir(mode=0o700)
    for name in "old.program", "notes.txt":
        (folder / name).write_bytes(bytes(10**6))
        os.utime(folder / name, (0, 0))
    monkeypatch.setattr(disk, "MOST_BYTES", 10**6)
    in_a_new_process()
    assert sorted(file.suffix for file in folder.iterdir()) == [".program", ".txt"]
    assert not in_a_new_process()[1]


def test_a_full_disk_leaves_no_partial_file_and_old_ones_go(folder, in_a_new_process, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    folder.mkdir(mode=0o700)
    for name in "partial-old.program", "partial-new.program":
        (folder / name).touch()
    os.utime(folder / "partial-old.program", (0, 0))
    monkeypatch.setattr(disk, "_seal", full)
    assert in_a_new_process()[1] and os.listdir(folder) == ["partial-new.program"]


def test_a_default_device_may_be_named(folder, in_a_new_process):
    with jax.default_device("cpu"):
        assert in_a_new_process()[1] and not in_a_new_process()[1]


@pytest.fixture
def jax_cache(tmp_path):
    wanted = {
        "compilation_cache_dir": str(tmp_path / "jax"),
        "persistent_cache_min_compile_time_secs": 0,
    }
    before = {name: getattr(jax.config, f"jax_{name}") for name in wanted}

    def update(settings):
        for name, value in settings.items():
            jax.config.update(f"jax_{name}", value)
        compilation_cache.reset_cache()

    update(wanted)
    yield tmp_path / "jax"
    update(before)


def test_a_stored_program_never_comes_out_of_jaxs_own_cache(folder, jax_cache, monkeypatch):
    """Such a one is stored without its kernels, which only another process would notice."""
    events, algorithm = [], for_compiling(jq.auto(BOX, level=0.9, budget=1_000))
    jax.monitoring.register_event_listener(listen := lambda event, **_: events.append(event))
    for _ in range(2):
        shutil.rmtree(folder, ignore_errors=True)
        monkeypatch.setattr(programs, "_programs", collections.OrderedDict())
        programs.call(jax.tree.leaves, algorithm)
    jax.monitoring.unregister_event_listener(listen)
    assert list(jax_cache.iterdir()) and len(list(folder.iterdir())) == 1
    assert "/jax/compilation_cache/cache_hits" not in events


def test_a_stored_program_that_fails_is_compiled_anew(folder, in_a_new_process, monkeypatch):
    def broken(*_):
        raise jax.errors.JaxRuntimeError("NOT_FOUND: Function add_fusion not found")

    expected = in_a_new_process()[0]
    (file,) = folder.iterdir()
    os.link(file, old := folder.with_name("old"))
    with monkeypatch.context() as patch:
        patch.setattr(disk, "load", lambda *_: (broken, None))
        outcome, compiled = in_a_new_process()
    assert compiled and not file.samefile(old) and not in_a_new_process()[1]
    assert_same(outcome, expected)


def test_a_callbacks_data_is_seen():
    def look_up(table, x):
        return np.float32(100 * (x[..., 0] - table[0]) ** 2)

    def loss(table, key, x):
        like, function = jax.ShapeDtypeStruct((), "float32"), functools.partial(look_up, table)
        return jax.pure_callback(function, like, x, vmap_method="expand_dims")

    for target in 0.2, 0.8:
        result = jq.minimize(functools.partial(loss, np.array([target])), BOX, **TOY)
        assert abs(result.fun - 100 * (result.x[0] - target) ** 2) < 1e-4


def test_code_from_outside_the_package_stays_off_the_disk(folder, monkeypatch):
    monkeypatch.setattr(programs, "MOST_PROGRAMS", 2)
    monkeypatch.setattr(programs, "_programs", collections.OrderedDict())
    algorithm = for_compiling(jq.auto(BOX, level=0.9, budget=1_000))
    for number in range(3):
        assert programs.call(lambda _, number=number: jnp.int32(number), algorithm) == number
    assert len(programs._programs) == 2 and not folder.exists()


def test_the_first_ask_waits_for_no_model(monkeypatch, background_compiler):
    def prepare(function, *arguments, prepare=programs.prepare):
        if threading.current_thread() is threading.main_thread():
            needed.append(function)
        return prepare(function, *arguments)

    needed = []
    monkeypatch.setattr(programs, "prepare", prepare)
    study = jq.Study(BOX, **TOY)
    assert not study.done and len(study.ask()) == 2 and needed == [replay._design]


def test_a_changed_global_is_seen():
    def loss(key, x):
        return 100 * (x[0] - target[0]) ** 2 + jax.random.normal(key)

    for target in [0.2], np.array([0.8]):  # noqa: B007
        assert_best_tried(jq.minimize(loss, BOX, **TOY), target[0])


@pytest.mark.usefixtures("quick_collections")
def test_two_hundred_new_lambdas_compile_and_keep_nothing(compilations, background_compiler):
    def solve(centre):
        jq.minimize(lambda key, x: bowl(centre, key, x), BOX, **TOY | {"budget": 100})

    solve(0.5)
    compilations.clear()
    gc.collect()
    arrays, threads = len(jax.live_arrays()), threading.active_count()
    for centre in np.linspace(0, 1, 200).tolist():
        solve(centre)
    gc.collect()
    assert not compilations and len(jax.live_arrays()) <= arrays + 20
    assert threading.active_count() <= threads + 2


def test_blas_has_one_thread_in_the_programs_and_all_in_the_simulator(
    monkeypatch, background_compiler
):
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    def wait(leaves, wait=jax.block_until_ready):
        seen["optimizer"] |= threads()
        return wait(leaves)

    def simulator(rng, x, n):
        seen["simulator"].add(max(threads()))  # a BLAS built without threads stays at one
        return rng.normal(size=n)

    seen = collections.defaultdict(set)
    monkeypatch.setattr(jax, "block_until_ready", wait)
    with threadpool_limits(2, "blas"):
        jq.minimize(jq.external(simulator, batched=True), BOX, **TOY | {"budget": 100})
    assert seen == {"optimizer": {1}, "simulator": {2}}


FORKS_AND_LEAVES = """
import multiprocessing, os, warnings
import jaxquant as jq

warnings.simplefilter("ignore")
jq.Study([(0, 1)], level=0.9, budget=1_000, key=0).ask()
child = multiprocessing.get_context("fork").Process(target=os.getpid)
child.start()
child.join()
print(child.exitcode)
"""


@posix
def test_a_process_can_fork_and_end_while_programs_compile(folder):
    command, root = [sys.executable, "-c", FORKS_AND_LEAVES], Path(__file__).parents[3]
    ended = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=600)
    assert (ended.returncode, ended.stdout) == (0, "0\n") and "Traceback" not in ended.stderr
