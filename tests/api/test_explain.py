import sys

import jax
import numpy as np
import pennylane as qml
import pytest
from cases import CASES, POINT
from generator.helpers import borrow_twice
from pennylane import Z
from standins import samplings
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
        ("rotations", 10, {"budget": 3, "seed": 1}),
        ("approx", 10, {"budget": 1234}),
        ("evolve-hidden", 10, {}),
        ("var-coefficients", 10, {}),
        ("template", 10, {"allocation": "uniform"}),
        ("probs", 10, {"shot_range": (8, 12)}),
    ],
)
def test_totals_equal_what_the_device_runs(wrap, name, shots, options):
    node, point = wrap(qnode(CASES[name], shots=shots, **options)), tensor("autograd", POINT)
    with qml.Tracker(node.device) as idle:
        report = pe.explain(node)(point)
    with samplings() as forward:
        node(point)
    with qml.Tracker(node.device) as tracker, samplings() as drawn:
        qml.grad(lambda x: qml.math.sum(qml.math.stack([node(x)])))(point)
    assert not idle.totals
    assert (report.num_circuits, report.num_jobs) == (tracker.totals["simulations"] - 1, 1)
    if shots is None:
        assert report.num_executions == sum(tracker.history["executions"][1:])
    else:
        drawn = drawn[len(forward) :]
        assert (report.num_executions, report.total_shots) == (len(drawn), sum(drawn))


@pytest.mark.parametrize("framework", FRAMEWORKS[:3])
def test_rows(framework):
    report = pe.explain(qnode(sampler, shots=1000))(tensor(framework, [0.1, 0.2, 0.3, 0.4]))
    rows = [line.split() for line in str(report).split("\n\n")[2].splitlines()[2:]]
    assert rows[1][:8] == ["1", "x[1]:", "CRX(0,1)", "0.5,", "1", "exact", "4", "4000"]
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
    assert len(lines) <= 30
    starts = [line.split()[:4] for line in lines]
    assert ["epsr", "4,000", "1", "4,000,000,000,000"] in starts
    assert ["500", "x[0]", "..", "[499]"] in starts


def test_500_distinct_rules_fit_one_screen():
    def circuit(weights):
        for index, angle in enumerate(weights.ravel()):
            qml.evolve((1 + index / 100) * qml.X(index % 2), angle)
        return qml.expval(Z(0) + Z(1))

    report = pe.explain(qnode(circuit, shots=100))(np.ones((5, 10, 10)))
    lines = str(report).splitlines()
    assert len(lines) <= 24 and max(map(len, lines)) <= 80
    assert report.rows[201].parameter == "weights[2, 0, 1]: Evolution(1)"
    assert "492 more rules" in str(report)
    assert all(heading in pe.Report.__doc__ for heading in lines[8].split())


def rotation(t):
    qml.RX(t, 0)
    return qml.expval(Z(0))


@pytest.mark.parametrize("shots", [None, 100])
@pytest.mark.parametrize(
    ("circuit", "verdict", "saving"),
    [
        (rotation, "Nothing to gain", 1),
        (lambda t: [qml.RX(t, 1), rotation(t)][1], "Nothing to gain", 1),
        (
            lambda t: [qml.evolve(ising(14), t), rotation(t)][1],
            "would take long even to plan",
            None,
        ),
        (
            lambda t: [qml.exp(qml.X(0), -1j * t), rotation(t)][1],
            "parameter-shift fails on Exp",
            None,
        ),
        (
            lambda t: [qml.RX(t, 1), qml.RX(t, 0), qml.expval(Z(0) + Z(1))][2],
            "needs 4 times epsr's shots",
            4,
        ),
    ],
)
def test_the_verdict_comes_first(circuit, verdict, saving, shots):
    report = pe.explain(qnode(circuit, shots=shots))(0.4)
    assert verdict in " ".join(str(report).split("\n\n")[0].split())
    assert report.saving == (saving and pytest.approx(saving))


def test_wire_labels_stay_text_in_html():
    page = pe.explain(qnode(sampler))(np.zeros(4))._repr_html_()
    assert "RX(&lt;b&gt;$idle)" in page and "<b>" not in page


def test_plot(monkeypatch):
    report = pe.explain(qnode(sampler, shots=1000))(np.zeros(4))
    axes = report.plot().axes
    assert len(axes) == 7
    assert len(set(axes[-1].lines[0].get_ydata())) == 2 + 4 + 32
    assert list(axes[3].containers[0].markerline.get_ydata()) == [1707, 1707, 293, 293]
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"pennylane-epsr\[plot\]"):
        report.plot()


def test_a_scaled_sum_with_a_coefficient_that_jax_trains():
    def circuit(x):
        qml.RY(x[0], 0)
        return qml.expval(qml.s_prod(3, qml.dot([x[1], 0.5], [qml.X(0), qml.Z(0)])))

    ours, theirs = (
        pe.explain(qnode(circuit, shots=100))(tensor(framework, [0.4, 0.7]))
        for framework in ("jax", "autograd")
    )
    assert ours.num_executions == 4 and ours.noise == pytest.approx(theirs.noise)


def test_the_norm_needs_no_basis_of_its_own():
    def circuit(x):
        borrow_twice(x[0], "q", 0)
        return qml.var(qml.s_prod(2 * x[0], qml.X(0)))

    device, x = qml.device("default.qubit"), qml.numpy.array([0.4])
    node = qml.QNode(circuit, device, diff_method="epsr", mcm_method="deferred")
    with qml.Tracker(device) as tracker:
        qml.grad(node)(x)
    report = pe.explain(node)(x)
    assert report.num_executions + report.forward.num_executions == tracker.totals["executions"]


def scaled(x, y):
    qml.RX(10 * x, 0)
    qml.RX(y[0] + 2 * x, 1)
    qml.RX(3 * y[0], 2)
    return qml.expval(Z(0) + Z(1) + Z(2))


@pytest.mark.parametrize("options", [{}, {"budget": "match"}, {"cones": "off", "budget": 3000}])
def test_the_noise_is_in_the_arguments(options):
    """At these angles every shifted term has the mean 0, and so the model's variance of 1."""
    node, x, y = qnode(scaled, shots=1000, **options), tensor("autograd", 0.0), np.zeros(2)
    y = tensor("autograd", y)
    if "cones" in options:  # each circuit then measures the unshifted terms too
        x, y = x + np.pi / 4, y + np.array([np.pi / 6, 0])
    report = pe.explain(node)(x, y)
    spread = np.std([np.hstack(qml.grad(node)(x, y)) for _ in range(300)], axis=0)
    assert list(report.argument_noise) == ["x", "y[0]", "y[1]"]
    if "cones" in options:
        assert (np.array(list(report.argument_noise.values())) >= 0.9 * spread).all()
    else:
        assert list(report.argument_noise.values()) == pytest.approx(spread, rel=0.15)
    assert report.noise == pytest.approx(np.linalg.norm(list(report.argument_noise.values())))
    assert report.baseline.noise == pytest.approx(np.sqrt((100 + 5 + 9) * 3 / 2000))


@pytest.mark.parametrize("wrap", [lambda node: node, pe.by_argument])
def test_the_noise_of_one_scaled_angle(wrap):
    report = pe.explain(wrap(qnode(lambda x: rotation(10 * x), shots=1000)))(0.3)
    expected = pytest.approx(10 / np.sqrt(2000))
    assert report.noise == report.rows[0].noise == report.argument_noise["x"] == expected
    assert "The noisiest derivative is in x: ± 0.224." in str(report)


def test_each_sample_of_a_trainable_batch_has_its_own_noise():
    report = pe.explain(qnode(lambda x: rotation(x**2), shots=200))(np.array([1.0, 3.0]))
    assert report.argument_noise == pytest.approx({"x[0]": 0.1, "x[1]": 0.3})


def test_a_row_of_a_trainable_batch_is_not_named_after_its_first_sample():
    node = qnode(lambda x: rotation(x * np.array([1, 5, 10])), shots=1000)
    assert [row.parameter for row in pe.explain(node)(np.zeros(3)).rows] == ["RX(0)"]


MATRIX = np.diag([10.0, -10])


@pytest.mark.parametrize(
    "matrix",
    [
        qml.Hermitian(MATRIX, 0),
        qml.Hermitian(MATRIX + 500 * np.eye(2), 0),
        qml.Hermitian(MATRIX / 4, 0) @ qml.Hermitian(np.diag([4.0, -4]), 1),
    ],
    ids=["matrix", "offset", "product"],
)
@pytest.mark.parametrize("options", [{}, {"budget": "match"}, {"budget": 3000}])
def test_a_matrix_has_the_noise_of_its_pauli_words(matrix, options):
    def circuit(x, first):
        qml.RX(x, 0)
        return qml.expval(first + 3 * qml.X(0))

    node, x = qnode(circuit, shots=1000, **options), tensor("autograd", 0.0)
    report, of_words = (pe.explain(node)(x, first=first) for first in (matrix, 10 * Z(0)))
    assert report.total_shots == pytest.approx(of_words.total_shots, abs=2)
    assert report.noise == pytest.approx(of_words.noise, rel=0.01)
    spread = np.std([qml.grad(node)(x, first=matrix) for _ in range(200)])
    assert spread == pytest.approx(report.noise, rel=0.15)


@pytest.mark.parametrize("options", [{}, {"budget": "match"}])
@pytest.mark.parametrize("is_matrix", [False, True])
def test_an_offset_adds_no_noise_to_a_variance(is_matrix, options):
    def circuit(x, offset):
        qml.RX(x, 0)
        observable = Z(0) + offset * qml.I(0)
        return qml.var(qml.Hermitian(qml.matrix(observable), 0) if is_matrix else observable)

    node, x = qnode(circuit, shots=1000, **options), tensor("autograd", 0.6)
    gradients = [qml.grad(node)(x, offset=100) for _ in range(60)]
    assert np.mean(gradients) == pytest.approx(np.sin(1.2), abs=0.03) and np.std(gradients) < 0.06
    with_offset, without = (pe.explain(node)(x, offset=offset) for offset in (100, 0))
    assert with_offset.noise == pytest.approx(without.noise)


@pytest.mark.parametrize(
    "measure", [lambda: 50 * qml.Projector([1], 0), lambda: 50 * qml.measure(0)]
)
def test_a_term_that_is_zero_or_one_has_half_the_noise_of_a_word(measure):
    def circuit(x):
        qml.RX(x, 0)
        return qml.expval(measure())

    assert pe.explain(qnode(circuit, shots=1000))(0.0).noise == pytest.approx(25 / np.sqrt(2000))


def extrapolated(target):
    folding, extrapolation = qml.noise.fold_global, qml.noise.richardson_extrapolate
    return qml.noise.mitigate_with_zne(target, [1, 3, 5], folding, extrapolation)


@pytest.mark.parametrize(
    ("on_qnode", "on_device", "is_known"),
    [
        (qml.transforms.split_non_commuting, None, False),
        (qml.transforms.split_to_single_terms, None, False),
        (extrapolated, None, False),
        (None, extrapolated, False),
        (qml.transforms.merge_rotations, qml.transforms.split_non_commuting, True),
    ],
)
def test_no_argument_is_named_if_a_transform_weights_the_results(on_qnode, on_device, is_known):
    def circuit(x):
        qml.RX(x, 0)
        return qml.expval(10 * Z(0) + 10 * qml.X(0))

    device = qml.device("default.qubit")
    node = qml.QNode(circuit, on_device(device) if on_device else device, shots=1000)
    report = pe.explain(on_qnode(node) if on_qnode else node)(0.0)
    assert report.argument_noise == ({"x": pytest.approx(np.sqrt(0.05))} if is_known else None)
    assert report.rows[0].parameter == ("x: RX(0)" if is_known else "RX(0)")
    assert ("or a transform" in " ".join(str(report).split())) != is_known


def test_the_report_says_that_match_follows_a_rule_which_gives_a_wrong_number():
    def circuit(x):
        qml.CRY(x, [0, 1])
        return qml.var(Z(0) + Z(1))

    printed = str(pe.explain(qnode(circuit, shots=1000, budget="match"))(0.3))
    assert printed.startswith("No comparison") and 'budget="match"' in printed


def test_a_model_does_not_name_an_argument_for_the_noise_of_a_gate():
    node = qnode(lambda x: rotation(10 * x), shots=1000)
    report = pe.explain(lambda x: 5 * node(x))(0.3)
    assert (report.rows[0].parameter, report.argument_noise) == ("RX(0)", None)
    assert "leaves out the factors" in " ".join(str(report).split())


def test_no_comparison_for_a_hessian_that_parameter_shift_gets_wrong():
    node, x = qnode(lambda x: rotation(x**2)), qml.numpy.array(0.8)
    assert abs(qml.gradients.param_shift_hessian(node)(x) - pe.epsr_hessian(node)(x)) > 1
    assert "leaves the curvature" in str(pe.explain(node, order=2)(x))


def test_the_growth_of_a_compiled_transform_is_counted_after_its_trace():
    def circuit(x):
        qml.ctrl(qml.MottonenStatePreparation(x / jax.numpy.linalg.norm(x), [2]), [0, 1])
        return qml.var(qml.Y(2))

    derived = pe.epsr(qnode(circuit, max_growth=3))
    report = pe.explain(lambda: jax.jit(derived)(jax.numpy.array([0.8, 0.6])))()
    assert "reverse mode" in str(report) and report.growth <= 3
