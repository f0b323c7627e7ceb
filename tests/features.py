"""What some versions of PennyLane have, and others lack.

A test that needs one is marked `@pytest.mark.needs("qutrits")`, with a pattern as `cases` if only
some of its cases do. Where it is missing, they are deselected, and pytest ends with their count.
"""

import jax
import pennylane as qml
import pytest


def _runs(circuit, device):
    try:
        qml.QNode(circuit, device)()
    except (AttributeError, NotImplementedError, TypeError, ValueError):
        return False
    return True


def _rotation_and_control():
    qml.PauliRot(0.3, "XY", [0, 1])
    qml.ctrl(qml.RX(0.3, 0), [1, 2])
    return qml.expval(qml.Z(0))


def _batch_of_phases():
    qml.RX(0.3, 0)
    qml.GlobalPhase(qml.numpy.zeros(3), 0)
    return qml.expval(qml.Z(0))


def _control_on_a_grid():
    qml.CNOT([(0, 0), (0, 1)])
    return qml.probs([(0, 1)])


def _runs_under_capture():
    qml.capture.enable()
    try:
        return _runs(lambda: qml.expval(qml.Z(0)), qml.device("default.qubit", wires=1))
    finally:
        qml.capture.disable()


def _traces(function):
    try:
        jax.eval_shape(lambda x: function(x) and x, 0.5)
    except TypeError:  # as are JAX's errors about traced values
        return False
    return True


def _wrappers_have_parameters():
    """None where there is no `Operator2`."""
    if not hasattr(qml.operation, "Operator2"):
        return None

    class Gate(qml.operation.Operator2):
        dynamic_argnames = ("angle",)

        def __init__(self, angle, wires):
            super().__init__(angle, wires)

    return bool(qml.adjoint(Gate(0.3, 0)).data)


FEATURES = {
    "wrappers of Operator2": _wrappers_have_parameters,
    "wrappers that hide parameters": lambda: _wrappers_have_parameters() is False,
    "traced diagonal matrices": lambda: _traces(
        lambda x: qml.DiagonalQubitUnitary(
            jax.numpy.exp(1j * x * jax.numpy.arange(4)), [0, 1]
        ).decomposition()
    ),
    "traced coefficients in TrotterProduct": lambda: _traces(
        lambda x: qml.TrotterProduct(qml.X(0) * x + qml.Z(0), 1.0)
    ),
    # Lightning is released apart from PennyLane, and can lag behind its gates.
    "lightning's gates": lambda: _runs(
        _rotation_and_control, qml.device("lightning.qubit", wires=3)
    ),
    "controls on grid labels": lambda: _runs(_control_on_a_grid, qml.device("default.qubit")),
    "captured QNodes": _runs_under_capture,
    "batches of phases": lambda: _runs(_batch_of_phases, qml.device("default.qubit")),
    "subroutines": lambda: hasattr(qml.templates, "Subroutine"),
    "qutrits": lambda: hasattr(qml, "TRX"),
    "continuous variables": lambda: hasattr(qml.operation, "CV"),
    "Operator2": lambda: hasattr(qml.operation, "Operator2"),
}

LIGHTNING = pytest.param("lightning.qubit", marks=pytest.mark.needs("lightning's gates"))
