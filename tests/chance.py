"""Assertions about many keys, since no test may rest on the path that one key takes.

`passes(key)` says whether a key had luck, and itself asserts what must hold for every key. If keys
pass at the given `rate` or more often, chance fails an assertion less than once in a thousand.
"""

import math

from scipy import stats

FALSE_ALARM = 1e-3


def assert_usually(passes, rate=0.91):
    """Most keys pass. This is Wald's sequential test, which by default needs as few as three."""
    lead = math.ceil(math.log(1 / FALSE_ALARM) / math.log(rate / (1 - rate)))
    passed = []
    while abs(passed.count(True) - passed.count(False)) < lead:
        passed.append(bool(passes(len(passed))))
    assert passed[-1], f"most keys failed: {passed}"


def assert_rate(passes, rate, keys, above=0.5):
    """As many of the keys pass as the rate leads one to expect. It stops once that is decided.

    There must be so many keys that the share which has to pass lies `above` the given one.
    """
    needed = int(stats.binom.ppf(FALSE_ALARM, keys, rate))
    if needed <= above * keys:
        raise ValueError(f"{keys} keys are too few to tell a rate of {rate} from {above}")
    passed = []
    while passed.count(True) < needed and passed.count(False) <= keys - needed:
        passed.append(bool(passes(len(passed))))
    assert passed[-1], f"a rate of {rate} takes {needed} passes of {keys}, got {passed}"
