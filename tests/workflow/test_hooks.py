"""The name "epsr", and the hooks behind it."""

import inspect
import pickle
import subprocess
import sys
from collections import deque
from functools import partial

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from pennylane import Z
from support import FRAMEWORKS, jacobian, qnode

import pennylane_epsr as pe
from pennylane_epsr._workflow import running, wrappers
from pennylane_epsr._workflow.dot import dot_keeping_ones
from pennylane_epsr._workflow.hooks import CONFIG_HOOK, JVP_HOOK, RUN_HOOK

PROGRAM = """
import pennylane as qml
def circuit(c, t):
    qml.evolve(qml.X(0) * c, t)
    return qml.expval(qml.Z(0))
def gradient(method, *args):
    return qml.grad(qml.QNode(circuit, qml.device("default.qubit"), diff_method=method))(*args)
value = qml.numpy.array(0.4)
"""


def run(code):
    done = subprocess.run([sys.executable, "-c", PROGRAM + code], capture_output=True, text=True)
    return done.stdout, done.stderr


def circuit(t):
    qml.evolve(0.7 * qml.X(0), t)
    return qml.expval(qml.Z(0))


@pytest.mark.parametrize("method", ["epsr", pe.epsr])
def test_by_name_and_by_object(method):
    device = qml.device("default.qubit")

    def executed(t):
        return qml.execute([qml.tape.make_qscript(circuit)(t)], device, diff_method=method)[0]

    direct = qml.QNode(circuit, device, diff_method=method)
    for function in (direct, qml.QNode(circuit, device).update(diff_method=method), executed):
        assert jacobian("autograd", function, 0.4) == pytest.approx(-1.4 * np.sin(0.56))
    drawn = qml.draw(direct, level="gradient")(qml.numpy.array(0.4))
    assert drawn == qml.draw(circuit)(0.4)


def test_other_names_mean_what_they_did():
    device = qml.device("default.qubit")
    with pytest.raises(qml.exceptions.QuantumFunctionError, match="not recognized"):
        qml.QNode(circuit, device, diff_method="epsrr")
    with pytest.raises(IndexError):
        jacobian("autograd", qml.QNode(circuit, device, diff_method="parameter-shift"), 0.4)


@pytest.mark.parametrize("framework", FRAMEWORKS[:3])
def test_hidden_coefficients_in_a_later_tape(framework):
    def second(weight):
        gates = [qml.evolve(qml.X(0) * c, 1.0) for c in (0.3, weight)]
        tapes = [qml.tape.QuantumScript([gate], [qml.expval(qml.Z(0))], 10_000) for gate in gates]
        return qml.execute(tapes, qml.device("default.qubit", seed=1), diff_method="epsr")[1]

    assert jacobian(framework, second, 0.4) == pytest.approx(-2 * np.sin(0.8), abs=0.05)


def test_a_second_import():
    output, errors = run("""
import sys, pennylane_epsr
for name in [name for name in sys.modules if name.startswith("pennylane_epsr")]:
    del sys.modules[name]
import pennylane_epsr
hook = sys.modules["pennylane.workflow.qnode"]._validate_diff_method
print(round(gradient("epsr", 0.7, value), 6), hasattr(hook.without_epsr, "without_epsr"))
""")
    assert (output, errors) == ("-0.743661 False\n", "")


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("qnode", "_validate_diff_method"),
        ("resolution", "_resolve_diff_method"),
        ("execution", "_resolve_execution_config"),
        ("execution", "run"),
    ],
)
@pytest.mark.slow_for("resolve")
def test_a_missing_hook_is_an_error_that_names_the_version(module, name):
    output, errors = run(f"""
import sys
module = sys.modules["pennylane.workflow.{module}"]
function = vars(module).pop("{name}")
import pennylane_epsr as pe
setattr(module, "{name}", function)
tapes, combine = pe.epsr(qml.tape.QuantumScript([qml.RX(0.4, 0)], [qml.expval(qml.Z(0))]))
print(round(float(combine(qml.execute(tapes, qml.device("default.qubit")))), 6))
for method in ("epsr", pe.epsr):
    try:
        gradient(method, 0.7, value)
    except RuntimeError as error:
        print(qml.__version__ in str(error) and "{name}" in str(error))
""")
    assert (output, errors) == ("-0.389418\nTrue\nTrue\n", "")


@pytest.mark.parametrize("method", ["parameter-shift", "backprop", None])
@pytest.mark.parametrize(
    "wrapper",
    [
        wrappers._run,
        partial(wrappers._configured, pe.epsr),
        partial(wrappers._named, pe.epsr),
        running._jit_products,
        dot_keeping_ones,
    ],
)
def test_other_methods_pass_untouched(wrapper, method):
    """PennyLane's function gets the very objects, under whatever names and in whatever order."""
    config, tapes = qml.devices.ExecutionConfig(gradient_method=method), [qml.tape.QuantumScript()]
    for args, kwargs in [
        ((tapes, qml.device("default.qubit"), config), {"inner_program": qml.CompilePipeline()}),
        ((), {"settings": config, "circuits": tapes, "something_new": object()}),
        ((object(),) * 5, {}),
    ]:
        got_args, got_kwargs = wrapper(lambda *args, **kwargs: (args, kwargs), *args, **kwargs)
        assert list(map(id, got_args)) == list(map(id, args))
        assert [(k, id(v)) for k, v in got_kwargs.items()] == [
            (k, id(v)) for k, v in kwargs.items()
        ]


def replace_caller(monkeypatch, hooks, call):
    """Let PennyLane's module call `call(wrapper, *args)`, while the hook still looks as if set."""
    for hook in hooks:
        caller = partial(call, hook.find())
        caller.without_epsr = hook.find().without_epsr
        monkeypatch.setattr(sys.modules[hook.module], hook.function, caller)


def batch_gradient(framework, method):
    node = qml.QNode(rotation, qml.device("default.qubit"), diff_method=method)
    return jacobian(framework, lambda x: node(x).sum(), [0.4, 0.9, 1.0])


@pytest.mark.parametrize("method", ["epsr", "backprop"])
def test_a_pennylane_that_passes_arguments_by_name(method, monkeypatch):
    def by_name(wrapper, *args):
        return wrapper(**inspect.signature(wrapper).bind(*args).arguments)

    replace_caller(monkeypatch, [CONFIG_HOOK, RUN_HOOK], by_name)
    assert_allclose(batch_gradient("autograd", method), -np.sin([0.4, 0.9, 1.0]))


def past_the_wrapper(wrapper, *args):
    return wrapper.without_epsr(*args)


@pytest.mark.parametrize("hooks", [[RUN_HOOK], [CONFIG_HOOK], [CONFIG_HOOK, RUN_HOOK]])
@pytest.mark.parametrize("method", ["epsr", pe.epsr])
@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_derivative_that_goes_past_a_hook_is_refused(framework, method, hooks, monkeypatch):
    replace_caller(monkeypatch, hooks, past_the_wrapper)
    node = qml.QNode(rotation, qml.device("default.qubit"), diff_method=method)
    refusal = rf"PennyLane {qml.__version__}.*{hooks[0].function}"
    for function in (node, pe.by_argument(node)):
        with pytest.raises(Exception, match=refusal):
            jacobian(framework, function, 0.4)
    if framework != "jit":  # there JAX objects to the shape of a batch's product first
        with pytest.raises(RuntimeError, match=refusal):
            batch_gradient(framework, method)


def test_a_batch_under_jit_that_goes_past_its_hook_is_refused(monkeypatch):
    assert_allclose(batch_gradient("jit", "epsr"), -np.sin([0.4, 0.9, 1.0]))
    replace_caller(monkeypatch, [JVP_HOOK], past_the_wrapper)
    with pytest.raises((TypeError, ValueError), match="shape"):
        batch_gradient("jit", "epsr")


def test_options_are_parsed_once(monkeypatch):
    from pennylane_epsr._tapes.options import Options

    calls, parse = [], Options.parse
    monkeypatch.setattr(Options, "parse", lambda *a, **k: calls.append(a) or parse(*a, **k))
    node = qml.QNode(circuit, qml.device("default.qubit"), diff_method="epsr")
    for function in (qml.grad(node), qml.grad(pe.by_argument(node)), lambda t: pe.epsr(node)(t)):
        calls.clear()
        function(qml.numpy.array(0.4))
        assert len(calls) == 1
    calls.clear()
    pe.epsr(qml.tape.make_qscript(circuit)(0.4))
    assert len(calls) == 1


@pytest.mark.parametrize("way", [qml.grad, pe.epsr, lambda node: qml.grad(pe.by_argument(node))])
def test_a_tape_is_prepared_once(way, monkeypatch):
    from pennylane_epsr._tapes import prepare

    calls, prepared = [], prepare._prepared
    monkeypatch.setattr(prepare, "_prepared", lambda *a: calls.append(a) or prepared(*a))
    way(qml.QNode(circuit, qml.device("default.qubit"), diff_method="epsr"))(qml.numpy.array(0.4))
    assert len(calls) == 1


def rotation(t):
    qml.RX(t, 0)
    return qml.expval(Z(0))


@pytest.mark.parametrize("name", ["epsr", "epsr_hessian", "epsr_derivative"])
def test_a_users_transform_of_the_same_name_runs(name):
    def doubled(tape):
        tapes, combine = qml.gradients.param_shift(tape)
        return tapes, lambda results: 2 * combine(results)

    doubled.__name__ = doubled.__qualname__ = name
    method = qml.transform(doubled, final_transform=True)
    node = qml.QNode(rotation, qml.device("default.qubit"), diff_method=method)
    assert jacobian("autograd", node, 0.4) == pytest.approx(-2 * np.sin(0.4))


def test_a_pickled_qnode_is_still_ours():
    restored = pickle.loads(pickle.dumps(qnode(rotation)))
    # Only the hooks can differentiate a batch.
    gradient = jacobian("autograd", lambda x: restored(x).sum(), [0.4, 0.9])
    assert_allclose(gradient, -np.sin([0.4, 0.9]))


@pytest.mark.parametrize("framework", FRAMEWORKS[:3])
def test_a_trainable_batch_is_refused_behind_a_transform_that_calls_ours(framework):
    method = qml.transform(lambda tape, **options: pe.epsr(tape, **options), final_transform=True)
    with pytest.raises(ValueError, match="wrong for a trainable batch"):
        batch_gradient(framework, method)


@pytest.mark.parametrize("hooks", [[RUN_HOOK], [CONFIG_HOOK], [CONFIG_HOOK, RUN_HOOK]])
def test_explain_runs_nothing_on_a_pennylane_that_goes_past_a_hook(hooks, monkeypatch):
    replace_caller(monkeypatch, hooks, past_the_wrapper)
    node = qml.QNode(rotation, qml.device("default.qubit"), diff_method="parameter-shift")
    with qml.Tracker(node.device) as tracker, pytest.raises(RuntimeError, match="does not call"):
        pe.explain(lambda t: node(t))(0.4)
    assert not tracker.totals


def test_tapes_in_any_sequence():
    def executed(t):
        tapes = deque([qml.tape.make_qscript(rotation)(t)])
        return qml.execute(tapes, qml.device("default.qubit"), diff_method="epsr")[0]

    assert jacobian("autograd", executed, 0.4) == pytest.approx(-np.sin(0.4))


def test_what_an_earlier_import_made_works_or_is_refused():
    output, errors = run("""
import sys, pennylane_epsr as old
node = qml.QNode(circuit, qml.device("default.qubit"), diff_method=old.epsr)
shifting = old.by_argument(node)
for name in [name for name in sys.modules if name.startswith("pennylane_epsr")]:
    del sys.modules[name]
import pennylane_epsr
print(bool(qml.draw(node, level="gradient")(0.7, value)))
try:
    qml.grad(shifting)(0.7, value)
except RuntimeError as error:
    print("reloaded" in str(error))
""")
    assert (output, errors) == ("True\nTrue\n", "")
