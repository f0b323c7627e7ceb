"""What `qml.device("epsr.ibm", ...)` calls."""

from typing import Any


def ibm_device(*args: Any, **kwargs: Any) -> Any:
    """The device, or an error that says what to install."""
    try:
        from .ibm_device import OneJobDevice
    except ModuleNotFoundError as error:
        if "qiskit" not in (error.name or ""):
            raise
        raise ImportError(
            'The device "epsr.ibm" needs pennylane-qiskit, which the extra `ibm` of pennylane-epsr '
            'installs. Run `pip install pennylane-qiskit`, or `pip install ".[ibm]"` in a clone.'
        ) from error
    return OneJobDevice(*args, **kwargs)
