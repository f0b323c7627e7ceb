"""The planner on records that are written by hand, with no gate, tape or device of PennyLane's."""

import numpy as np
import pennylane as qml
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pennylane.pauli import PauliWord
from scipy import sparse

from pennylane_epsr._planner.calculus.expansion import expand
from pennylane_epsr._planner.paulis.sums import OperatorSum
from pennylane_epsr._planner.records.device import Device
from pennylane_epsr._planner.records.gates import (
    BITS,
    Angle,
    AngleRules,
    Footprint,
    Gate,
    GateKind,
    GatePart,
    Generators,
)
from pennylane_epsr._planner.records.measurements import (
    Formula,
    Formulas,
    Observable,
    ObservablePart,
    Support,
    Term,
)
from pennylane_epsr._planner.records.problem import Problem, RuleSettings, Variable
from pennylane_epsr._planner.schedule.policy import ShotOptions, ShotPolicy
from pennylane_epsr._planner.scheduling import Spending, plan
from pennylane_epsr._planner.stencils.parameter_shift import parameter_shift_rule


def rotation(wire, speed=1.0):
    """exp(−i · speed · angle · Y / 2)"""
    generator = OperatorSum({PauliWord({0: "Y"}): -speed / 2})
    footprint = Footprint(((0, BITS["Y"]),))
    kind = GateKind("turn", (footprint,), Generators((generator,), (0,)), (AngleRules(),))
    gate = Gate(kind, (wire,))
    return gate._replace(parts=(GatePart(gate),))


def gradient_of(gates, weights):
    """The gradient of Σ weight · Z in each gate's angle. `weights` maps wires to weights."""
    formulas = Formulas(
        terms=tuple(Term(((wire, "Z"),)) for wire in weights),
        supports=tuple(Support(((wire, BITS["Z"]),)) for wire in weights),
        observables=(Observable(tuple(range(len(weights))), tuple(weights.values())),),
        each=(Formula((ObservablePart((), 0, 0.0),)),),
    )
    indices = range(len(gates))
    return Problem(
        gates=tuple(gates),
        angles=tuple(((k,), ((Angle(k, 0), 1.0),)) for k in indices),
        formulas=formulas,
        variables=tuple(Variable(((k, 1.0),)) for k in indices),
        entries=tuple((k,) for k in indices),
        settings=RuleSettings(with_shots=True),
    )


def spending(budget=None, **others):
    return Spending(ShotPolicy((100,), 1, Device(), ShotOptions(budget)), **others)


def test_a_gradient_from_records_to_numbers():
    speeds, weights, angles = {"a": 1.0, "b": 3.0}, {"a": 1.0, "b": 2.0}, {"a": 0.4, "b": 0.9}
    problem = gradient_of([rotation(*pair) for pair in speeds.items()], weights)
    schedule = plan(expand(problem), spending(budget=600)).schedule
    assert [execution.shots for execution in schedule.executions] == [(300,), (300,)]

    def mean(cell):
        cells, demand = schedule.layout.cells, schedule.layout.demand
        (move,) = demand.variants[cells.variants[cell]].moves
        (term,) = cells.columns[cells.places[cell]].terms
        wire = "ab"[term]
        return np.cos(speeds[wire] * (angles[wire] + move.shift))

    outputs = schedule.maps[0] @ list(map(mean, schedule.read_cells))
    (gradient,) = expand(problem).derivatives(outputs, value_of=None)
    assert_allclose(gradient, [-np.sin(0.4), -6 * np.sin(2.7)])


def test_equal_records_are_planned_once_and_any_change_anew():
    def planned(speed=1.0, wire="a", weight=1.0, budget=600):
        return plan(expand(gradient_of([rotation(wire, speed)], {"a": weight})), spending(budget))

    first = planned()
    assert planned() is first
    for change in [{"speed": 2.0}, {"wire": "b"}, {"weight": 0.5}, {"budget": 700}]:
        assert planned(**change) is not first


def test_reverse_mode_from_records():
    expansion = expand(gradient_of([rotation("a")] * 6, {"a": 1.0}))
    default, grown = (plan(expansion, spending(max_growth=limit)) for limit in (1, 2))
    assert (len(default.schedule.executions), len(grown.schedule.executions)) == (12, 2)
    assert default.reverse_pass is None and grown.reverse_pass is not None


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    "frequencies",
    [(1.0,), (0.5, 1.0), (0.5, 1.0, 1.5, 2.0), (1.0, 2.0, 3.0, 5.0), (2.0, 3.0), (0.7, 1.1, 2.3)],
)
def test_the_baseline_is_pennylanes_rule(frequencies, order):
    coefficients, shifts = parameter_shift_rule(np.array(frequencies), order)
    theirs = qml.gradients.generate_shift_rule(frequencies, order=order)
    assert len(shifts) == len(theirs)
    assert_allclose(np.sort(coefficients), np.sort(theirs[:, 0]), atol=1e-9)
    assert_allclose(np.sort(np.abs(shifts)), np.sort(np.abs(theirs[:, 1])), atol=1e-9)


@given(st.permutations(range(4)), st.permutations(range(4)), st.integers(1, 4))
def test_a_matrix_on_more_wires(support, wires, size):
    matrix = np.arange(4.0**size).reshape(2**size, -1)
    operator = OperatorSum(blocks=((sparse.csr_matrix(matrix), tuple(support[:size])),))
    expected = qml.math.expand_matrix(matrix, support[:size], wires)
    assert_allclose(operator.matrix(wires).toarray(), expected)
