"""Which caller a simulator gets."""

import jax
import numpy as np

from jaxquant._checks import JaxSimulator
from jaxquant.runners.external import External
from jaxquant.runners.host.callers.caller import Caller
from jaxquant.runners.host.callers.pool import PoolCaller
from jaxquant.runners.host.callers.serial import SerialCaller
from jaxquant.runners.host.callers.traced import Batch, TracedCaller
from jaxquant.runners.host.record.entries import Record
from jaxquant.task.task import Task


def caller_for(
    simulator: JaxSimulator | External, task: Task, key: jax.Array, record: Record, batch: Batch
) -> Caller:
    """Only a JAX simulator is called in a `batch`."""
    if not isinstance(simulator, External):
        return TracedCaller(simulator, task, key, record, batch)
    kind = SerialCaller if simulator.executor is None else PoolCaller
    return kind(simulator, task, np.asarray(jax.random.key_data(key)).tolist(), record)
