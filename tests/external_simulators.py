"""Python simulators. Worker processes import them, so this module does without JAX."""

import os


def one_run(rng, x):
    return 10 * (x[0] - 0.3) ** 2 + rng.normal()


def many_runs(rng, x, n):
    return 10 * (x[0] - 0.3) ** 2 + rng.normal(size=n)


class Unsendable(Exception):
    def __init__(self, what, where):
        super().__init__(f"{what} in {where}")


def sometimes_raises(rng, x):
    output = one_run(rng, x)
    if rng.random() < 0.01:
        raise Unsendable("overflow", "buffer 7")
    return output


def process_id(rng, x):
    return os.getpid()
