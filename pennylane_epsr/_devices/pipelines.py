"""What the transforms on a device make of a tape, and which of them are known to be harmless."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import pennylane as qml
from pennylane.devices import ExecutionConfig, MCMConfig

from pennylane_epsr._frameworks.trees import Tapes

from .attributes import transformed_layers

NOISE_TRANSFORMS = (qml.add_noise, qml.noise.insert)

# These run the user's gates again and undo them, so they change only how much noise there is.
FOLDING_TRANSFORMS = (qml.noise.fold_global, qml.noise.mitigate_with_zne)

# These keep a circuit's results without noise, but add gates that would spread a device's noise.
LENGTHENING_TRANSFORMS = (*FOLDING_TRANSFORMS, qml.transforms.transpile)

# These keep a circuit's results, and put no gate on wires that the user's gates have not joined.
REWRITING_TRANSFORMS = (
    qml.map_wires,
    qml.transforms.broadcast_expand,
    qml.transforms.cancel_inverses,
    qml.transforms.commute_controlled,
    qml.transforms.compile,
    qml.transforms.decompose,
    qml.transforms.defer_measurements,
    qml.transforms.diagonalize_measurements,
    qml.transforms.merge_rotations,
    qml.transforms.remove_barrier,
    qml.transforms.single_qubit_fusion,
    qml.transforms.split_non_commuting,
    qml.transforms.split_to_single_terms,
    qml.transforms.undo_swaps,
    qml.transforms.unitary_to_rot,
)

HARMLESS_TRANSFORMS = (*REWRITING_TRANSFORMS, *LENGTHENING_TRANSFORMS)

# Gives the tapes that reach a device in the place of some tapes. Nothing is run.
Pipeline = Callable[[Tapes], Tapes]


class JoiningPipelines(NamedTuple):
    """The transforms of a device that may join wires.

    Attributes:
        whole: all of the transforms.
        unfolded: the transforms without those that fold the circuit, or None if none does.
        noiseless: only those of the transforms that are known to add no noise.
    """

    whole: Pipeline
    unfolded: Pipeline | None
    noiseless: Pipeline


def pipeline_of(device: qml.devices.Device, mcm_method: str | None) -> Pipeline:
    """The device's own preprocessing, followed by the transforms on the device."""
    return partial(_transformed, device, mcm_method, ())


def joining_pipelines(
    device: qml.devices.Device, mcm_method: str | None, is_ideal: bool
) -> JoiningPipelines | None:
    """The device's transforms, or None if they are known to join no wires."""
    transforms = transforms_on(device)
    if is_ideal or all(transform in REWRITING_TRANSFORMS for transform in transforms):
        return None
    unfolded = None
    if any(transform in FOLDING_TRANSFORMS for transform in transforms):
        unfolded = partial(_transformed, device, mcm_method, FOLDING_TRANSFORMS)
    others = tuple(
        layer.transform for layer in transformed_layers(device) if not _is_harmless(layer)
    )
    noiseless = partial(_transformed, device, mcm_method, others)
    return JoiningPipelines(pipeline_of(device, mcm_method), unfolded, noiseless)


def transforms_on(device: qml.devices.Device) -> list[Any]:
    """The transforms that the user has put on a device, and those that they are told to apply."""
    return [transform for layer in transformed_layers(device) for transform in _applied_by(layer)]


def has_unknown_transforms(device: qml.devices.Device) -> bool:
    """Whether a transform on the device may do more than add channels to each tape."""
    return not all(transform in NOISE_TRANSFORMS for transform in transforms_on(device))


def disposable(tapes: Tapes, device: qml.devices.Device) -> Tapes:
    """Copies of some tapes, which a device and its transforms may change in place.

    Shifted tapes share most of their gates, and copying those takes time. So the gates are copied
    only for a transform that is not known to leave them alone.
    """
    copies_gates = has_unknown_transforms(device)
    with qml.QueuingManager.stop_recording():
        return [tape.copy(copy_operations=copies_gates) for tape in tapes]


def _applied_by(layer: Any) -> list[Any]:
    if layer.transform not in (qml.transforms.compile, qml.noise.mitigate_with_zne):
        return [layer.transform]
    signature = inspect.signature(layer.transform.tape_transform)
    given = signature.bind(None, *layer.targs, **layer.tkwargs).arguments
    inner = [given["folding"]] if "folding" in given else given.get("pipeline") or ()
    return [layer.transform, *(getattr(step, "func", step) for step in inner)]


def _is_harmless(layer: Any) -> bool:
    return all(transform in HARMLESS_TRANSFORMS for transform in _applied_by(layer))


def _transformed(
    device: qml.devices.Device, mcm_method: str | None, left_out: tuple[Any, ...], tapes: Tapes
) -> Tapes:
    config = ExecutionConfig(mcm_config=MCMConfig(mcm_method=mcm_method))
    program = device.preprocess_transforms(device.setup_execution_config(config, tapes[0]))
    if left_out:
        functions = [transform.tape_transform for transform in left_out]
        program = type(program)([step for step in program if step.tape_transform not in functions])
    with qml.QueuingManager.stop_recording():
        transformed: Tapes = program(disposable(tapes, device))[0]
    return transformed
