"""`BackwardPass` by itself, against an executor that runs nothing and records what it is asked."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_array_equal
from pennylane.math import Interface

from pennylane_epsr._tapes.call import Call
from pennylane_epsr._workflow.backward import BackwardPass

ANGLES = np.array([1.0, 2.0, 3.0])
ALL, NONE = np.ones(3, bool), np.zeros(3, bool)


class Recorder:
    """It answers each plan with the angles of the plan's tape, and each tape with 7."""

    def __init__(self):
        self.plans, self.executed, self.paid, self.blocks = [], [], [], 0

    @property
    def planned_angles(self):
        return [[np.ravel(angles_of(tape)).tolist() for tape in each.tapes] for each in self.plans]

    def batches(self, planned, arranges):
        self.plans.append(planned)
        return [([tape], lambda _, tape=tape: angles_of(tape)) for tape in planned.tapes]

    def execute(self, tapes, paid):
        self.executed.append(len(tapes))
        self.paid.append(paid)
        return [7] * len(tapes)

    @contextmanager
    def at_once(self):
        self.blocks += 1
        yield


def angles_of(tape):
    return np.asarray(tape.operations[0].data[0])


def batch(angles=ANGLES, trainable=(0,)):
    return qml.tape.QuantumScript([qml.RX(angles, 0)], [qml.expval(qml.Z(0))], 100, trainable)


def backward_pass(interface=Interface.TORCH, next_order=None, budget=None, **facts):
    call, recorder = replace(Call.gradient(budget=budget), **facts), Recorder()
    return BackwardPass(call, recorder, interface, next_order), recorder


def test_each_sample_is_differentiated_once_and_only_when_it_is_needed():
    (backward, recorder), tape = backward_pass(), batch()
    assert backward.jacobians([tape], [NONE]).jacobians == (None,)
    assert_array_equal(backward.jacobians([tape], [ANGLES != 2]).jacobians, [[1, 0, 3]])
    for needed in (ALL, ALL, NONE):
        assert_array_equal(backward.jacobians([tape], [needed]).jacobians, [ANGLES])
    assert recorder.planned_angles == [[[1, 3]], [[2]]]
    assert recorder.executed == [1, 1]


def test_the_tapes_of_one_request_share_a_plan_and_an_execution():
    backward, recorder = backward_pass()
    tapes = [batch(), batch(trainable=()), batch(2 * ANGLES)]
    first, constant, last = backward.jacobians(tapes, [ALL] * 3).jacobians
    assert constant is None
    assert_array_equal([first, last], [ANGLES, 2 * ANGLES])
    assert (len(recorder.plans), recorder.executed) == (1, [2])


def test_a_forward_pass_runs_together_with_the_shifted_tapes():
    (backward, recorder), tape = backward_pass(Interface.JAX), batch()
    answer = backward.jacobians([tape], beside=[tape, tape])
    assert answer.results == (7, 7)
    assert_array_equal(answer.jacobians, [ANGLES])
    assert (recorder.executed, recorder.blocks) == ([3], 1)


def test_a_failed_request_is_not_taken_for_paid():
    (backward, recorder), tape = backward_pass(), batch()
    recorder.execute = lambda *_: 1 / 0
    with pytest.raises(ZeroDivisionError):
        backward.jacobians([tape], [ALL])
    del recorder.execute
    assert_array_equal(backward.jacobians([tape], [ALL]).jacobians, [ANGLES])


def test_a_fresh_one_remembers_nothing():
    (backward, recorder), tape = backward_pass(), batch()
    for each in (backward, backward.fresh(), backward):
        each.jacobians([tape], [ALL])
    assert recorder.executed == [1, 1]


@pytest.mark.parametrize(("interface", "runs"), [(Interface.AUTOGRAD, 1), (Interface.TORCH, 2)])
def test_only_autograd_can_use_a_traced_jacobian_again(interface, runs):
    (backward, recorder), tape = backward_pass(interface), batch()
    for _ in range(2):
        backward.jacobians([tape])
    assert len(recorder.executed) == runs


@pytest.mark.parametrize("requests", [(None, [ALL]), ([ALL], None)])
def test_one_budget_serves_a_plain_request_and_a_traced_one(requests):
    (backward, recorder), tape = backward_pass(budget=600), batch()
    for samples in requests:
        assert_array_equal(backward.jacobians([tape], samples).jacobians, [ANGLES])
    assert recorder.executed == [1]


def test_the_traced_rows_of_a_jacobian_share_one_match():
    (backward, recorder), tape = backward_pass(budget="match"), batch()
    for _ in range(2):
        backward.jacobians([tape])
    assert recorder.executed == [1]


def test_after_a_traced_request_all_plans_are_those_of_a_nested_derivative():
    (backward, recorder), tape = backward_pass(max_diff=2), batch()
    backward.jacobians([tape], [ANGLES == 1])
    backward.jacobians([tape])
    backward.jacobians([tape], [ALL])
    assert [planned.call.is_nested for planned in recorder.plans] == [False, True, True]


def test_the_next_order_runs_the_shifted_tapes():
    seen = []
    backward, recorder = backward_pass(next_order=lambda tapes: seen.extend(tapes) or tapes)
    backward.jacobians([batch()])
    assert (len(seen), recorder.executed) == (1, [])


@pytest.mark.parametrize(
    ("settings", "remembers"),
    [
        ({"max_diff": 2, "budget": 600}, True),
        ({"max_diff": 2, "has_cache": True}, True),
        ({"max_diff": 2}, False),
        ({"max_diff": 1, "budget": 600}, False),
        ({"max_diff": 2, "budget": 600, "interface": Interface.JAX_JIT}, False),
    ],
)
def test_paid_results_are_kept_where_an_order_may_be_asked_for_twice(settings, remembers):
    backward, recorder = backward_pass(**settings)
    for _ in range(2):
        backward.results([batch()])
    first, second = recorder.paid
    assert first is second and (first is not None) == remembers
