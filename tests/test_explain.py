import sys

import numpy as np
import pennylane as qml
import pytest
from cases import CASES, POINT
from pennylane import Z
from support import FRAMEWORKS, ising, qnode, tensor

import pennylane_epsr as pe


def sampler(x):
    qml.RY(x[0], 0)
    qml.CRX(x[1], [0, 1])
    qml.evolve(ising(5), x[2])
    qml.RX(x[3], "<b>$idle")
    return qml.expval(Z(1))


@pytest.mark.parametrize("wrap", [lambda node: node, pe.by_argument])
@pytest.mark.parametrize(
    ("name", "shots", "options"),
    [
        ("rotations", None, {}),
        ("rotations", [10, 30], {"broadcast": True}),
        ("rotations", 10, {"total_shots": 3, "seed": 1}),
        ("approx", 10, {"total_shots": 1234}),
        ("evolve-hidden", 10, {}),
        ("var-coefficients", 10, {}),
        ("template", 10, {"allocation": "uniform"}),
    ],
)
def test_totals_equal_the_tracker(wrap, name, shots, options):
    node, point = wrap(qnode(CASES[name], shots=shots, **options)), tensor("autograd", POINT)
    with qml.Tracker(node.device) as idle:
        report = pe.explain(node)(point)
    with qml.Tracker(node.device) as tracker:
        qml.grad(lambda x: qml.math.sum(qml.math.stack([node(x)])))(point)
    assert not idle.totals
    counted = [
        sum(tracker.history.get(key, [0])[1:]) for key in ("simulations", "executions", "shots")
    ]
    assert [report.num_circuits, report.num_executions, report.total_shots or 0] == counted


@pytest.mark.parametrize("framework", FRAMEWORKS[:3])
def test_rows(framework):
    report = pe.explain(qnode(sampler, shots=1000))(tensor(framework, [0.1, 0.2, 0.3, 0.4]))
    rows = [line.split() for line in str(report).splitlines()[2:6]]
    assert rows[1][:7] == ["1", "CRX(0,1)", "0.5,", "1", "exact", "4", "4000"]
    assert rows[2][-7:-3] == ["12.05", "band", "32", "32000"]
    assert rows[3][-6:-3] == ["none", "0", "0"]
    assert report.rows[1].shots == (1707, 1707, 293, 293)
    assert max(report.rows[1].shifts) == pytest.approx(1.5 * np.pi)
    assert 1e-6 < report.rows[2].error <= 1e-5
    assert [row.variance_ratio for row in report.rows[:3]] == pytest.approx([1, 1, 1.19], abs=0.01)


def test_arguments_are_named():
    report = pe.explain(pe.by_argument(qnode(sampler)))(np.zeros(4))
    assert [row.parameter for row in report.rows] == ["x[0]", "x[1]", "x[2]", "x[3]"]


def test_500_parameters_fit_80_columns():
    def circuit(x):
        for index, angle in enumerate(x):
            qml.OrbitalRotation(angle, [f"a long\nwire label {index + k}" for k in range(4)])
        return qml.probs("a long\nwire label 500")

    lines = str(pe.explain(qnode(circuit, shots=10**9))(np.ones(500))).splitlines()
    assert max(map(len, lines)) <= 80
    assert len(lines) == 505
    assert lines[-2] == "Total: 500 parameters, 4,000 circuits, 4,000,000,000,000 shots."


def test_wire_labels_stay_text_in_html():
    page = pe.explain(qnode(sampler))(np.zeros(4))._repr_html_()
    assert "RX(&lt;b&gt;$idle)" in page and "<b>" not in page


def test_plot(monkeypatch):
    report = pe.explain(qnode(sampler, shots=1000))(np.zeros(4))
    axes = report.plot().axes
    assert len(axes) == 6
    assert list(axes[3].containers[0].markerline.get_ydata()) == [1707, 1707, 293, 293]
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"pennylane-epsr\[plot\]"):
        report.plot()
