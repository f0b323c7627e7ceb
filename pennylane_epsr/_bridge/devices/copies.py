"""Copies of tapes for code that may change them in place, as `merge_rotations` does."""

import pennylane as qml

from ..frameworks.trees import Tapes
from .providers import has_unknown_transforms


def disposable(tapes: Tapes, device: qml.devices.Device) -> Tapes:
    """Tapes for a device and its transforms, which this package does not read again.

    Shifted tapes share most of their gates, and copying those takes time. So the gates are copied
    only for a transform that is not known to leave them alone.
    """
    copies_gates = has_unknown_transforms(device)
    with qml.QueuingManager.stop_recording():
        return [tape.copy(copy_operations=copies_gates) for tape in tapes]
