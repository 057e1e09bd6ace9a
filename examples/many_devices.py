"""A hundred macro-replications of eTSSO-QML, shared among all the devices that JAX finds.

python examples/many_devices.py      a machine without accelerators gets two CPU devices

On a cluster, start it once on each host, after the `jax.distributed.initialize` that
docs/replication.md shows.
"""

import jax
import numpy as np

import jaxquant as jq

jax.config.update("jax_num_cpu_devices", 2)

if __name__ == "__main__":
    problem = jq.problems.experiment2()
    algorithm = jq.etsso_qml(problem.bounds, level=problem.level, budget=1_000)
    mesh = jax.sharding.Mesh(jax.devices(), "runs")
    results = jq.replicate(algorithm, problem.simulator, key=0, runs=100, mesh=mesh)
    if jax.process_index() == 0:
        print(f"On {mesh.size} {jax.default_backend()} devices\n{results}")
        print(f"Median regret, from the true quantile: {np.median(problem.regret(results.x)):.3f}")
