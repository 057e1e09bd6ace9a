"""Python simulators. Worker processes import them, so this module does without JAX."""

import os
import time


def one_run(rng, x):
    return 10 * (x[0] - 0.3) ** 2 + rng.normal()


def many_runs(rng, x, n):
    return 10 * (x[0] - 0.3) ** 2 + rng.normal(size=n)


class Unsendable(Exception):
    def __init__(self, what, where):
        super().__init__(f"{what} in {where}")


def sometimes_raises(rng, x):
    output = one_run(rng, x)
    if rng.random() < 0.03:
        raise Unsendable("overflow", "buffer 7")
    return output


def process_id(rng, x):
    return os.getpid()


def dies_from(edge, rng, x):
    if x[0] >= edge and rng.random() < 0.4:
        os._exit(1)
    return one_run(rng, x)


def fails_from(edge, rng, x):
    return None if x[0] >= edge and rng.random() < 0.4 else one_run(rng, x)


def leaves_a_mark(folder, rng, x):
    """Slow runs that each write a file, and now and then a quick failure."""
    if rng.random() < 0.03:
        raise ValueError("no licence")
    time.sleep(0.05)
    (folder / str(rng.integers(2**62))).touch()
    return one_run(rng, x)


def dies_at(draws, rng, x):
    return os._exit(1) if (output := one_run(rng, x)) in draws else output


def fails_at(draws, rng, x):
    return None if (output := one_run(rng, x)) in draws else output


def set_licence():
    os.environ["SIMULATOR_LICENCE"] = "granted"


def needs_licence(rng, x):
    return os.environ["SIMULATOR_LICENCE"] and one_run(rng, x)
