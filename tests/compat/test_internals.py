"""The private names of PennyLane's that the package relies on."""

import importlib
import re
from pathlib import Path

import pennylane as qml
import pytest

import pennylane_epsr as pe
from pennylane_epsr._compat.internals import NEWER_NAMES, PRIVATE_NAMES
from pennylane_epsr._workflow import hooks

LISTED = [(owner, name) for owner, names in PRIVATE_NAMES.items() for name in names]
SAMPLES = {
    "pennylane.measurements.Shots": lambda: qml.measurements.Shots(10),
    "pennylane.measurements.MeasurementProcess": lambda: qml.expval(qml.Z(0)),
    "pennylane.RX": lambda: qml.RX(0.1, 0),
    "pennylane.devices.DefaultQubit": lambda: qml.device("default.qubit"),
    "pennylane_lightning.LightningMeasurements": lambda: (
        qml.device("lightning.qubit").LightningMeasurements
    ),
}
# Those of autograd's boxes, of the providers' plugins, and of named tuples.
NOT_PENNYLANES = """
    _node _trace _value _device _kwargs _noise_info _noise_model _run_kwargs _circuit _task
    _transpile_args _asdict _replace
"""


@pytest.mark.parametrize(("owner", "name"), LISTED)
def test_each_exists(owner, name):
    holder = SAMPLES[owner]() if owner in SAMPLES else importlib.import_module(owner)
    for lazy in ("batch_size", "hyperparameters"):  # a gate works these out when it is first asked
        getattr(holder, lazy, None)
    assert hasattr(holder, name)


def test_the_source_uses_no_other():
    source = "".join(path.read_text("utf-8") for path in Path(pe.__file__).parent.rglob("*.py"))
    source = re.sub(r"(?m)^from .*", "", source)
    used = set(re.findall(r'(?:\.|")(_[a-z]\w*)', source))
    defined = re.findall(r'def (_\w+)|\b(_\w+): \w|self\.(_\w+) =|= "(_\w+)"\n', source)
    ours = {name for names in defined for name in names}
    ours.add("_api")
    listed = {name for _, name in LISTED} | set(NEWER_NAMES)
    assert used - ours - set(NOT_PENNYLANES.split()) <= listed


def test_each_hook_is_listed():
    wrapped = *hooks.NAME_HOOKS, hooks.CONFIG_HOOK, hooks.RUN_HOOK, hooks.JVP_HOOK
    assert set(wrapped) <= set(LISTED)
