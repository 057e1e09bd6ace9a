"""Meshes need processes of their own, since JAX fixes its devices when it starts."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from tests.simulators import assert_close, one_by_one

pytestmark = pytest.mark.own_keys  # those of the other processes

PRELUDE = """
import gc, sys
gc.disable()
import jax, numpy as np

configuration = dict(jax.config.values)
import jaxquant as jq
assert configuration.items() <= jax.config.values.items()

from jaxquant.algorithms.core.compiling import CPU_OPTIONS
from tests.simulators import LOSS, search
jax.config.update("jax_disable_most_optimizations", True)
CPU_OPTIONS["xla_backend_optimization_level"] = 0

def save(path, results):
    np.savez(path, *jax.tree.leaves(results))
"""

FOUR_DEVICES = """
jax.config.update("jax_num_cpu_devices", 4)
mesh, algorithm = jax.make_mesh((2, 2), ("rows", "columns")), search()
save(sys.argv[1], jq.replicate(algorithm, LOSS, 3, 11, mesh=mesh, batch_size=2))
save(sys.argv[2], jax.jit(lambda key: jq.replicate(algorithm, LOSS, key, 11, mesh=mesh))(3))
"""

ONE_OF_TWO = """
# JAX has no setting for the address of Gloo's sockets, which would follow the host's name.
from functools import partial
from jaxlib import _jax
_jax.make_gloo_tcp_collectives = partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")

path, address, rank = sys.argv[1:]
jax.distributed.initialize(
    address, 2, int(rank), cluster_detection_method="deactivate", coordinator_bind_address=address
)
assert (jax.local_device_count(), jax.device_count()) == (1, 2)
save(path, jq.replicate(search(), LOSS, 3, 11, mesh=jax.sharding.Mesh(jax.devices(), "runs")))
"""


def run_together(script, *argument_lists):
    options = {"cwd": Path(__file__).parents[3], "env": os.environ | {"JAX_PLATFORMS": "cpu"}}
    command = [sys.executable, "-c", PRELUDE + script]
    processes = [subprocess.Popen(command + each, **options) for each in argument_lists]
    try:
        assert not any(process.wait(timeout=600) for process in processes)
    finally:
        for process in processes:
            process.kill()
            process.wait()


def check(paths):
    for path in paths:
        with np.load(path) as saved:
            assert_close(list(saved.values()), jax.tree.leaves(one_by_one(3, 11)))


def test_four_devices_share_eleven_runs_also_under_jit(tmp_path):
    run_together(FOUR_DEVICES, paths := [tmp_path / "eager.npz", tmp_path / "jit.npz"])
    check(paths)


def test_two_processes_each_get_all_the_runs(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    paths = [tmp_path / "first.npz", tmp_path / "second.npz"]
    run_together(ONE_OF_TWO, *([path, address, str(rank)] for rank, path in enumerate(paths)))
    check(paths)
