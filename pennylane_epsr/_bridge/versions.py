"""What differs between the versions of PennyLane that the package supports."""

from typing import Any

import pennylane as qml


def pipeline(qnode: qml.QNode) -> Any:
    """The transforms on a QNode. PennyLane 0.45 renamed the attribute."""
    return qnode.compile_pipeline if hasattr(qnode, "compile_pipeline") else qnode.transform_program
