import itertools
import pickle

import jax
import numpy as np
import pennylane as qml
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import slope

import pennylane_epsr as pe
from pennylane_epsr._rules.uniform import objective

orders = st.integers(1, 8)


@st.composite
def spectra(draw, max_size=16):
    """Frequencies whose gaps exceed 1% of the bandwidth, at a scale from 1e-3 to 1e3."""
    shares = np.array(draw(st.lists(st.floats(1e-3, 1), min_size=1, max_size=max_size))) ** 3
    gaps = 0.0101 + shares / shares.sum() * (1 - 0.0101 * shares.size)
    return np.cumsum(gaps) * 10 ** draw(st.floats(-3, 3))


def miss(rule, frequencies):
    """The rule's error, measured from its definition."""
    probes = np.append(0, frequencies)
    response = np.exp(1j * np.outer(probes, rule.shifts)) @ rule.coefficients
    return np.abs(response - (1j * probes) ** rule.order).max() / probes.max() ** rule.order


@given(spectra(), orders)
def test_weighted_rules_are_exact_and_on_the_limit(frequencies, order):
    rule = pe.shift_rule(frequencies, order)
    assert max(rule.error, miss(rule, frequencies)) < 1e-11
    assert rule.variance() == pytest.approx(frequencies[-1] ** (2 * order), rel=1e-6)
    assert len(rule.shifts) <= 2 * (len(frequencies) + 1 - order % 2)


@given(spectra(8), st.floats(-7, -2), st.integers(1, 8))
def test_clustered_spectra_stay_near_the_limit(frequencies, exponent, twins):
    frequencies = np.append(frequencies, frequencies[-twins:] * (1 - 10**exponent))
    rule = pe.shift_rule(frequencies)
    assert miss(rule, frequencies) < 1e-11
    assert rule.variance() < 1.05 * frequencies.max() ** 2


@pytest.mark.parametrize("size", [1, 2, 5, 40])
def test_equidistant_closed_form(size):
    rule = pe.shift_rule(range(1, size + 1))
    nodes = (2 * np.arange(size) + 1) * np.pi / (2 * size)
    assert_allclose(rule.shifts[::2], nodes)
    assert_allclose(
        rule.coefficients[::2], (-1.0) ** np.arange(size) / (4 * size * np.sin(nodes / 2) ** 2)
    )
    for order in (2, 3, 4):
        assert len(pe.shift_rule(range(1, size + 1), order).shifts) == 2 * size


@pytest.mark.parametrize("order", range(7))
@pytest.mark.parametrize("shifts", [None, [0.4, 1.1, 2.3]])
def test_a_rule_differentiates_any_callable(order, shifts):
    frequencies = np.array([1, 2**0.5, 3])
    rule = pe.shift_rule(frequencies, order, shifts=shifts)
    exact = (frequencies**order * np.sin(0.3 * frequencies + order * np.pi / 2)).sum()
    found = rule(lambda x: 5 + np.sin(x * frequencies).sum(), 0.3)
    assert found == pytest.approx(exact + 5 * (order == 0), abs=1e-9)


@pytest.mark.parametrize(
    ("frequencies", "best", "equidistant"),
    [([1], 1, 1), ([1, 2], 5.613, 6), ([1, 2, 3, 4], 36.49, 44)],
)
def test_uniform_optimum(frequencies, best, equidistant):
    rule = pe.shift_rule(frequencies, allocation="uniform")
    assert rule.variance("uniform") == pytest.approx(best, rel=2e-4)
    assert pe.shift_rule(frequencies).variance("uniform") == pytest.approx(equidistant)


@given(spectra(4), st.integers(1, 4))
def test_uniform_rules_are_exact_and_no_worse(frequencies, order):
    rule = pe.shift_rule(frequencies, order, allocation="uniform")
    assert miss(rule, frequencies) < 1e-11
    assert rule.variance("uniform") <= pe.shift_rule(frequencies, order).variance("uniform") * (
        1 + 1e-9
    )


@pytest.mark.parametrize(("order", "nodes"), [(1, [1.2, 4.0]), (2, [0.3, 2.9, 5.5])])
def test_analytic_gradient_of_the_uniform_variance(order, nodes):
    arguments = (np.array([0.6, 1.0]), order, np.full(len(nodes), 0.5))
    expected = slope(lambda x: objective(x, *arguments)[0], nodes)
    assert_allclose(objective(np.array(nodes), *arguments)[1], expected, atol=1e-8)


@pytest.mark.parametrize("allocation", ["weighted", "uniform"])
@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("limit", [1.5, 2.5, 50])
def test_max_shift_is_honoured(allocation, order, limit):
    frequencies = [1, 1.3, 2, 3.1]
    rule = pe.shift_rule(frequencies, order, allocation=allocation, max_shift=limit)
    assert np.abs(rule.shifts).max() <= limit
    assert miss(rule, frequencies) < 1e-11


def test_a_tight_max_shift_gives_the_least_variance_within_it():
    assert pe.shift_rule([1], max_shift=0.5).variance() == pytest.approx(1 / np.sin(0.5) ** 2)
    with pytest.warns(UserWarning, match="max_shift.*times the limit"):
        pe.shift_rule([1], max_shift=0.01)
    with pytest.raises(ValueError, match=r"max_shift=0\.001"):
        pe.shift_rule([1, 2, 3], max_shift=1e-3)


@pytest.mark.parametrize(
    ("shifts", "order", "reason"),
    [
        ([0.5, 2 * np.pi - 0.5], 1, "mirror images"),
        ([0.5, 0.5], 2, "equal"),
        ([0.5, np.pi], 1, "are the same"),
        ([0, 1], 1, "are the same"),
        ([0.5], 1, "must hold 2 values"),
    ],
)
def test_bad_nodes_are_refused_with_the_reason(shifts, order, reason):
    with pytest.raises(ValueError, match=reason):
        pe.shift_rule([1, 2], order, shifts=shifts)


def test_a_system_can_be_singular_without_a_plain_reason():
    with pytest.raises(ValueError, match="cannot tell them apart"):
        pe.shift_rule([1, 5], shifts=[np.pi / 2, np.pi / 6])


def test_ill_conditioned_nodes_warn_every_time():
    for _ in range(2):
        with pytest.warns(UserWarning, match=r"variance is [\d.e+]+, which is"):
            pe.shift_rule([1, 2], shifts=[1.0, 1.001])


@given(st.lists(st.floats(0, 10), min_size=4, max_size=4), st.integers(4, 16))
def test_allocation_is_the_best_integer_split(sigmas, total):
    rule = pe.shift_rule([1, 2])
    weights = (rule.coefficients * sigmas) ** 2
    counts = rule.allocate(total, sigmas=sigmas)
    splits = [np.diff([0, *cuts, total]) for cuts in itertools.combinations(range(1, total), 3)]
    assert sum(counts) == total and min(counts) >= 1
    assert (weights / counts).sum() <= min((weights / s).sum() for s in splits) * (
        1 + 1e-12
    ) + 1e-300


def test_allocation_is_a_shot_vector():
    rule = pe.shift_rule([0.5, 1])
    assert list(qml.measurements.Shots(rule.allocate(4e3))) == [1707, 1707, 293, 293]
    assert sorted(rule.allocate(10, "uniform")) == [2, 2, 3, 3]
    assert sum(rule.allocate(10**15)) == 10**15


def test_rules_are_cached_and_immutable():
    rule = pe.shift_rule([1, 2.5])
    assert pe.shift_rule((2.5, 1)) is rule
    assert_array_equal(pickle.loads(pickle.dumps(rule)).shifts, rule.shifts)
    with pytest.raises(ValueError, match="read-only"):
        rule.shifts[0] = 0
    with pytest.raises(AttributeError):
        rule.order = 2


@pytest.mark.parametrize(
    "typed",
    [
        (3, 1, 2),
        {1, 2, 3},
        range(-3, 4),
        np.array([1, 1, 2, 3, 3]),
        [1, 2, 3, 0.1 * 3 * 10, 1 + 1e-13, 1e-16],
        qml.numpy.array([1.0, 2.0, 3.0]),
        torch.tensor([1.0, 2.0, 3.0], requires_grad=True),
        [torch.tensor(1.0), 2, np.float32(3)],
        jax.numpy.array([1.0, 2.0, 3.0], dtype="float32"),
    ],
)
def test_frequencies_as_people_type_them(typed):
    rule, clean = pe.shift_rule(typed), pe.shift_rule([1, 2, 3])
    assert_allclose([rule.shifts, rule.coefficients], [clean.shifts, clean.coefficients])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pe.shift_rule([1, np.nan]), "frequencies.*nan"),
        (lambda: pe.shift_rule([np.inf]), "frequencies.*inf"),
        (lambda: pe.shift_rule([0]), "frequencies.*non-zero"),
        (lambda: pe.shift_rule("12"), "frequencies.*'12'"),
        (lambda: pe.shift_rule([1j]), "frequencies.*real"),
        (lambda: pe.shift_rule(range(1, 10**6 + 1)), "1000000.*band_rule"),
        (lambda: pe.shift_rule([1], 1.5), r"order.*1\.5"),
        (lambda: pe.shift_rule([1], -1), "order.*-1"),
        (lambda: pe.shift_rule([1], True), "order.*True"),
        (lambda: pe.shift_rule([1], shifts=[np.nan]), "shifts.*nan"),
        (lambda: pe.shift_rule([1], shifts=[2], max_shift=1), "shifts.*max_shift"),
        (lambda: pe.shift_rule([1], allocation="weigthed"), "allocation.*weigthed"),
        (lambda: pe.shift_rule([1], max_shift=0), "max_shift.*0"),
        (lambda: pe.shift_rule([1]).allocate(10.5), r"total_shots.*10\.5"),
        (lambda: pe.shift_rule([1]).allocate(1), "total_shots.*2 circuits"),
        (lambda: pe.shift_rule([1]).allocate(9, sigmas=[1]), "sigmas.*2"),
        (lambda: pe.band_rule(-1), "bandwidth.*-1"),
        (lambda: pe.band_rule(1, tol=0), "tol.*0"),
        (lambda: pe.band_rule(1, tol=1e-20), "tol.*1e-20"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(("tol", "ceiling"), [(1e-4, 1.10), (1e-5, 1.19), (1e-10, 1.96)])
def test_band_rule_variance(tol, ceiling):
    rule = pe.band_rule(7.0, tol=tol)
    assert len(rule.shifts) <= 32
    assert rule.variance() <= ceiling * 7.0**2


@pytest.mark.parametrize(
    ("order", "tol"), [(1, 1e-10), (1, 1e-3), (2, 1e-10), (3, 1e-5), (6, 1e-5)]
)
def test_band_error_holds_over_the_whole_band(order, tol):
    rule = pe.band_rule(0.03, order, tol=tol)
    measured = miss(rule, np.linspace(0, 0.03, 50_001))
    assert 0.98 * rule.error <= measured <= rule.error <= tol


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("allocation", ["weighted", "uniform"])
@pytest.mark.parametrize("spectrum", [[1], [1, 2], [1, 3], [1, 5], [1, 2**0.5, 3], [1, 3, 5, 9]])
def test_a_rule_takes_its_own_shifts_back(spectrum, allocation, order):
    rule = pe.shift_rule(spectrum, order, allocation=allocation)
    again = pe.shift_rule(spectrum, order, shifts=rule.shifts)
    for w in spectrum:
        assert again(lambda x, w=w: np.exp(1j * w * x), 0) == pytest.approx((1j * w) ** order)
    assert again.variance() == pytest.approx(rule.variance("weighted"))


def test_a_symmetric_set_that_is_too_small_is_refused():
    with pytest.raises(ValueError, match="singular"):
        pe.shift_rule([1, 2, 3], shifts=[0.4, -0.4])


@pytest.mark.filterwarnings("error")
def test_a_rule_answers_for_its_own_allocation():
    rule = pe.shift_rule([1, 2], allocation="uniform")
    assert rule.variance() == pytest.approx(4 * (rule.coefficients**2).sum())
    assert rule.variance() == pytest.approx(5.61, abs=0.005)
    assert rule.variance("weighted") == pytest.approx(4.32, abs=0.005)
    assert rule.allocate(400) == (100,) * 4 != rule.allocate(400, "weighted")
    assert pe.shift_rule([1, 2]).variance() == pytest.approx(4)


@pytest.mark.parametrize("allocation", ["weighted", "uniform"])
def test_a_rule_plots_its_coefficients_and_shares(allocation):
    rule = pe.shift_rule([1, 2], allocation=allocation)
    left, right = (axis.containers[0].markerline.get_xydata() for axis in rule.plot().axes)
    np.testing.assert_allclose(left.T, [rule.shifts, rule.coefficients])
    np.testing.assert_allclose(right[:, 1] * 10**6, rule.allocate(10**6, allocation), atol=1)
