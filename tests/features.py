"""What some versions of PennyLane have, and others lack.

A test that needs one is marked `@pytest.mark.needs("qutrits")`. Where it is missing, the test is
deselected. `pytest --collect-only -q` ends with their count.
"""

import pennylane as qml
import pytest


def _runs(circuit, device):
    try:
        qml.QNode(circuit, device)()
    except (AttributeError, NotImplementedError, TypeError):
        return False
    return True


def _rotation_and_control():
    qml.PauliRot(0.3, "XY", [0, 1])
    qml.ctrl(qml.RX(0.3, 0), [1, 2])
    return qml.expval(qml.Z(0))


def _runs_under_capture():
    qml.capture.enable()
    try:
        return _runs(lambda: qml.expval(qml.Z(0)), qml.device("default.qubit", wires=1))
    finally:
        qml.capture.disable()


FEATURES = {
    # Lightning is released apart from PennyLane, and can lag behind its gates.
    "lightning's gates": lambda: _runs(
        _rotation_and_control, qml.device("lightning.qubit", wires=3)
    ),
    "captured QNodes": _runs_under_capture,
    "qutrits": lambda: hasattr(qml, "TRX"),
    "continuous variables": lambda: hasattr(qml.operation, "CV"),
    "Operator2": lambda: hasattr(qml.operation, "Operator2"),
}

LIGHTNING = pytest.param("lightning.qubit", marks=pytest.mark.needs("lightning's gates"))
