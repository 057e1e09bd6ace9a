"""What holds after any sequence of calls to a study, and any damage to its file."""

import contextlib
import inspect
import pickle
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    rule,
    run_state_machine_as_test,
)

import jaxquant as jq
from tests.simulators import BOX, TOY, answer, assert_same

HOST = str(Path(jq.__file__).parent / "runners" / "host")
# Small budgets, so that short sequences reach the end. The shapes are those of other tests.
PLAIN = TOY | {"budget": 220}
LIMITED = {"objective": jq.Mean("cost"), "subject_to": [jq.Mean("late") <= 0.2], "method": "toy"}
LIMITED |= {"budget": 260, "validation_runs": 100, "key": 0}
MOST_BUDGET = 900
places = st.integers(0, 5)


@contextlib.contextmanager
def ctrl_c_at_call(number):
    """Python takes a signal as it enters a function. Here that is one of the host's."""

    def trace(frame, *_):
        nonlocal number
        code = frame.f_code
        is_cleaning = code.co_name == "__exit__" or code.co_flags & inspect.CO_GENERATOR
        is_cache = code.co_filename.endswith(("programs.py", "disk.py"))  # other tests fill it
        if code.co_filename.startswith(HOST) and not (is_cleaning or is_cache):
            number -= 1
            if number < 0:
                raise KeyboardInterrupt  # which also ends the tracing

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        with contextlib.suppress(KeyboardInterrupt):
            yield
    finally:
        sys.settrace(before)


class Sessions(RuleBasedStateMachine):
    """Each run has a draw of its own as its mark, by which the table must account for it.

    Every rule may come at any time, so the sequences do not depend on the path of a search.
    """

    def __init__(self, problem, folder):
        super().__init__()
        self.problem, self.study = problem.copy(), jq.Study(BOX, **problem)
        self.path = Path(tempfile.mkdtemp(dir=folder)) / "study.npz"
        self.out, self.seeds = [], set()
        self.made, self.added, self.spare = set(), set(), set()  # marks; the spare ones may be gone
        self.searched = set()

    def teardown(self):
        if sys.exc_info()[0] is None:  # after a failure the accounts are off
            self.play(10**6)
            self.every_run_is_there_once_and_the_budget_holds()
            self.the_evidence_is_fresh()
            assert (
                self.study.result().nfev == self.problem["budget"] and self.study.result().validated
            )

    def simulate(self, rng, x, n=1):
        marks = rng.random(n)
        self.made.update(marks)
        if "level" in self.problem:
            return {"mark": marks}
        return {"cost": x[0] + marks, "late": marks < 0.14, "mark": marks}

    def has_requests(self):
        if not self.out:
            self.ask()
        return bool(self.out)

    def take(self, place):
        return self.out.pop(place % len(self.out))

    def tell_to(self, study, request):
        study.tell(
            request, self.simulate(np.random.default_rng(request.seed), request.x, request.n)
        )

    def add_to(self, study, x):
        outputs = self.simulate(np.random.default_rng([len(self.made), 1]), [x], 5)
        self.added.update(outputs["mark"])
        study.add([x], outputs)

    def note(self, new):
        assert self.seeds.isdisjoint(seeds := {request.seed for request in new})
        self.seeds |= seeds
        self.out += new

    @rule()
    def ask(self):
        requests = self.study.ask()
        assert set(self.out) <= set(requests) and bool(requests) != self.study.done
        self.note([request for request in requests if request not in self.out])

    @rule()
    def ask_for_more(self):
        self.note(self.study.ask(more=True))

    @rule(place=places)
    def tell(self, place):
        if not self.has_requests():
            return
        self.tell_to(self.study, request := self.take(place))
        with pytest.raises(ValueError, match="already been told"):
            self.tell_to(self.study, request)

    @rule(rounds=st.integers(1, 4))
    def play(self, rounds):
        for _ in range(rounds):
            self.ask()
            if not self.out:
                break
            while self.out:
                self.tell_to(self.study, self.take(-1))

    @rule(place=places)
    def abandon(self, place):
        if self.has_requests():
            self.study.abandon(self.take(place))

    @rule(x=st.sampled_from([0.1, 0.5]))
    def add(self, x):
        self.add_to(self.study, x)

    @rule(cached=st.booleans())
    def save_and_load(self, cached):
        self.study.save(self.path)
        if not cached:
            with np.load(self.path) as file:
                arrays = {name: file[name] for name in file.files if "cache" not in name}
            np.savez(self.path, **arrays)
        loaded = jq.Study.load(self.path)
        assert_same(loaded.result(), self.study.result())
        assert loaded.done == self.study.done
        self.study = loaded

    @rule(
        jobs=st.lists(
            st.sampled_from(["tell", "tell, look", "tell, ask", "abandon", "add"]),
            min_size=2,
            max_size=3,
        )
    )
    def write_from_several_copies(self, jobs):
        self.has_requests()
        self.study.save(self.path)
        for job, copy in [(job, jq.Study.load(self.path)) for job in jobs[: len(self.out)]]:
            before, request = (self.made.copy(), self.added.copy()), self.take(0)
            if job == "add":
                self.add_to(copy, 0.1)
            elif job == "abandon":
                copy.abandon(request)
            else:
                self.tell_to(copy, request)
                {"tell": repr, "tell, look": jq.Study.result, "tell, ask": jq.Study.ask}[job](copy)
            try:
                copy.save(self.path)
            except RuntimeError:  # refused, so the copy keeps its runs, and the file the others'
                assert job != "tell" and self.made - before[0] <= set(copy.table().get("mark", ()))
                self.made, self.added = before
                self.out.append(request)
            else:
                self.out += [request] * (job == "add")
        self.study = jq.Study.load(self.path)

    @rule()
    def raise_the_budget(self):
        if self.problem["budget"] + 200 > MOST_BUDGET:
            return
        self.study.save(self.path)
        self.problem["budget"] += 200
        self.study = jq.Study.load(self.path, budget=self.problem["budget"])

    @rule(calls=st.integers(0, 2_000), batched=st.booleans())
    def minimize_until_ctrl_c(self, calls, batched):
        def simulator(rng, x, *n):
            nonlocal last
            outputs = self.simulate(rng, x, *n)
            last = outputs["mark"]
            return outputs

        self.study.save(self.path)
        last, external = (), jq.external(simulator, batched=batched)
        with ctrl_c_at_call(calls if batched else 4 * calls):
            jq.minimize(external, BOX, **self.problem, checkpoint=self.path)
        self.study = jq.Study.load(self.path)
        # The call that Ctrl-C struck is lost, and a study asks again for a half-done request.
        with np.load(self.path) as file:
            ends, marks = np.cumsum(file["n"]), np.column_stack([file["outputs"]])[:, -1]
            half_done = np.repeat(~file["finished"][ends - 1], file["n"])
        self.spare |= {*last, *marks[half_done]}
        self.out = [request for request in self.study.ask() if request in self.out]

    @rule(calls=st.integers(0, 60), more=st.booleans())
    def ask_until_ctrl_c(self, calls, more):
        with ctrl_c_at_call(calls):
            self.study.ask(more=more)

    @rule(calls=st.integers(0, 40), what=st.sampled_from(["tell", "abandon", "add"]))
    def change_until_ctrl_c(self, calls, what):
        """The change is made whole or not at all."""
        if not self.has_requests():
            return
        request, before = self.take(0), self.made.copy()
        change = {
            "tell": lambda: self.tell_to(self.study, request),
            "abandon": lambda: self.study.abandon(request),
            "add": lambda: self.add_to(self.study, 0.5),
        }
        with ctrl_c_at_call(calls):
            change[what]()
        if (self.made - before).isdisjoint(self.study.table().get("mark", ())):
            self.made, self.added = before, self.added & before
        self.out += [request] * (request in self.study.ask())

    @invariant()
    def every_run_is_there_once_and_the_budget_holds(self):
        table = self.study.table()
        marks, stage = table.get("mark", np.zeros(0)), table["stage"]
        assert len(set(marks)) == len(marks) and self.made - self.spare <= set(marks) <= self.made
        assert set(marks[stage == "added"]) == self.added
        half_done = len(self.spare & set(marks))
        charged = len(marks) - len(self.added) + sum(request.n for request in self.out) - half_done
        assert charged <= self.problem["budget"]

    @invariant()
    def the_evidence_is_fresh(self):
        """It looks at a copy, since looking lets a study learn what it has been told."""
        table, copy = self.study.table(), pickle.loads(pickle.dumps(self.study))
        marks, fresh = table.get("mark", np.zeros(0)), table["stage"] == "validation"
        result, store = copy.result(), copy._experiment.position().state.store
        assert result.nfev == len(marks) - len(self.added)
        assert store.replications.sum() <= np.count_nonzero(~fresh)
        self.searched |= set(marks[~fresh])
        assert self.searched.isdisjoint(marks[fresh])
        if copy.done:
            assert store.replications.sum() == np.count_nonzero(~fresh)
            at_x = marks[fresh & (table["x0"] == result.x[0])]
            expected = np.quantile(at_x, [0.9], method="inverted_cdf")
            if "subject_to" in self.problem:  # an earlier look at the answer may stand
                expected = result.x[0] + np.cumsum(at_x) / np.arange(1, len(at_x) + 1)
            assert np.isclose(expected, result.fun, rtol=0, atol=1e-6).any()


@pytest.mark.parametrize("problem", [PLAIN, LIMITED], ids=["plain", "limited"])
def test_any_sequence_of_calls_keeps_every_run_the_budget_and_fresh_evidence(problem, tmp_path):
    quick = settings(
        max_examples=8, stateful_step_count=15, suppress_health_check=list(HealthCheck)
    )
    run_state_machine_as_test(lambda: Sessions(problem, tmp_path), settings=quick)


def test_a_damaged_checkpoint_opens_whole_or_says_that_it_is_damaged(path):
    study = answer(jq.Study(BOX, **TOY), 2)
    waiting, result, table = study.ask(), study.result(), study.table()
    study.save(path)
    whole = path.read_bytes()
    # The archive's directory, at its end, has no checksum, so it gets half of the damage.
    place = st.integers(0, len(whole) - 1) | st.integers(len(whole) - 900, len(whole) - 1)

    @settings(max_examples=300)
    @given(place, st.integers(0, 7), st.sampled_from([0, 0, 0, 1, 64, len(whole)]))
    def check(place, bit, cut):
        flipped = b"" if cut else bytes([whole[place] ^ 1 << bit])
        path.write_bytes(whole[:place] + flipped + whole[place + (cut or 1) :])
        try:
            loaded = jq.Study.load(path)
        except ValueError as error:
            assert "damaged" in str(error)
        else:
            assert loaded.ask() == waiting
            assert_same((loaded.table(), loaded.result()), (table, result))

    check()
