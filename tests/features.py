"""What some versions of PennyLane have, and others lack.

A test that needs one is marked `@pytest.mark.needs("qutrits")`. Where it is missing, the test is
deselected. `pytest --collect-only -q` ends with their count.
"""

import warnings

import pennylane as qml


def _has_device(name):
    """A plugin may be missing, or may not have caught up with this PennyLane."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return bool(qml.device(name, wires=1))
    except (ImportError, AttributeError, qml.exceptions.DeviceError):
        return False


FEATURES = {
    "qutrits": lambda: hasattr(qml, "TRX"),
    "continuous variables": lambda: hasattr(qml.operation, "CV"),
    "Operator2": lambda: hasattr(qml.operation, "Operator2"),
    "qiskit": lambda: _has_device("qiskit.aer"),
}
