"""How our tapes get to the device: the forward pass, the cache and the batches."""

from collections.abc import Callable, MutableMapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import ExecutionConfig
from pennylane.math import Interface
from pennylane.tape import QuantumScript

from .._circuit.forward import forward_pass, has_trainable_batch
from .._circuit.postselection import deferred
from .._devices.mark import FORWARD, Marked, stream_of
from .._devices.providers import read
from .._frameworks.trees import Batch, Result
from .._frameworks.values import is_numpy, is_traced
from .._jobs.batches import batches
from .._options import WANTED, Wanted
from .._schedule.spend import Spend
from .compat import JVP_HOOK
from .config import with_wanted
from .products import BatchProducts, jit_products

Tapes = Sequence[QuantumScript]


@dataclass(frozen=True)
class Runner:
    """Stands in for PennyLane's `program`: the device's preprocessing, and then the cache.

    PennyLane runs whatever tapes a program leaves. This one runs them itself, and leaves none.
    """

    device: qml.devices.Device
    config: ExecutionConfig
    program: Any

    def __call__(self, tapes: Tapes) -> Batch:
        return (), lambda _: self.execute(tapes)

    def __contains__(self, transform: Any) -> bool:  # PennyLane 0.44 looks for its cache
        return transform in self.program

    def execute(self, tapes: Tapes) -> Sequence[Result]:
        """The results of some tapes. If any has our shots, they go in the cheapest batches."""
        tapes, finish = _with_streams(self.program)(tapes)
        calls = [list(range(len(tapes)))] if tapes else []
        if any(isinstance(tape.shots, Marked) and tape.shots for tape in tapes):
            calls = batches([tape.shots for tape in tapes], read(self.device))
        results: dict[int, Result] = {}
        for indices in calls:
            sent = tuple(tapes[index] for index in indices)
            found = self.device.execute(sent, execution_config=self.config)
            results.update(zip(indices, found, strict=True))
        return finish(tuple(results[index] for index in range(len(tapes))))


def run(
    original: Callable[..., Sequence[Result]],
    tapes: Tapes,
    device: qml.devices.Device,
    config: ExecutionConfig,
    program: Any,
) -> Sequence[Result]:
    """PennyLane's `run`, for our `diff_method` and for our tapes."""
    wanted: Wanted | None = config.gradient_keyword_arguments.get(WANTED)
    if wanted is None and not any(isinstance(tape.shots, Marked) for tape in tapes):
        return original(tapes, device, config, program)
    program = Runner(device, config, program)
    if wanted is None:
        return original(tapes, device, config, program)

    is_followed = any(is_traced(x) for tape in tapes for x in tape.get_parameters(False))
    for tape in tapes if is_followed else ():
        _check(tape, wanted)
    (tapes, join), wanted = forward_pass(tapes, wanted, is_followed)
    config = with_wanted(config, wanted)
    if not (is_followed and wanted.target.is_first_order and any(map(_has_batch, tapes))):
        return join(original(tapes, device, config, program))
    if config.interface == Interface.JAX_JIT and config.convert_to_numpy:
        if not JVP_HOOK.is_set:
            import_module(JVP_HOOK.module)
            JVP_HOOK.wrap(jit_products)
        marked = [_trainable(tape, Marked(tape.shots, FORWARD)) for tape in tapes]
        return join(original(marked, device, config, program))
    products = BatchProducts(
        program.execute,
        config.gradient_method,
        config.gradient_keyword_arguments,
        cache_full_jacobian=config.interface == Interface.AUTOGRAD,
    )
    boundary = import_module("pennylane.workflow.run")._get_ml_boundary_execute(config)
    return join(
        boundary([_trainable(t, t.shots) for t in tapes], program.execute, products, device=device)
    )


def _check(tape: QuantumScript, wanted: Wanted) -> None:
    """Refuse what the device cannot give, before even the forward pass is paid for."""
    device = wanted.target.device
    with qml.QueuingManager.stop_recording():
        deferred(tape, device.wires)
    if tape.shots:
        batch = (tape.batch_size or 1) * wanted.target.pieces
        has_variance = any(isinstance(mp, qml.measurements.VarianceMP) for mp in tape.measurements)
        roundings = [
            device.mean_rounding if getattr(mp.obs, "pauli_rep", None) else device.sample_rounding
            for mp in tape.measurements
        ]
        Spend(tuple(tape.shots), batch, wanted.options, device).check(roundings, 1 + has_variance)


def _has_batch(tape: QuantumScript) -> bool:
    return tape.batch_size is not None and has_trainable_batch(tape)


def _trainable(tape: QuantumScript, shots: Any) -> QuantumScript:
    trainable = qml.math.get_trainable_indices(tape.get_parameters(trainable_only=False))
    return QuantumScript(tape.operations, tape.measurements, shots, sorted(trainable))


def _with_streams(program: Any) -> Any:
    """The program, with a cache that keeps our streams and stacks apart."""
    if not len(program) or program[-1].tape_transform.__name__ != "_cache_transform":
        return program
    rest = program[:-1]
    rest.add_transform(_cached, cache=program[-1].kwargs["cache"], original=program[-1])
    return rest


@qml.transform
def _cached(tape: QuantumScript, cache: MutableMapping[Any, Result], original: Any) -> Batch:
    if not stream_of(tape.shots) and not (isinstance(tape.shots, Marked) and tape.batch_size):
        return original(tape)
    # PennyLane knows an array by its text, in which NumPy leaves out the middle of a long one.
    arrays = [x for op in tape.operations if op.batch_size for x in op.data if is_numpy(x)]
    key = tape.hash, stream_of(tape.shots), hash(tuple(np.asarray(x).tobytes() for x in arrays))
    if key in cache:
        return [], lambda _: cache[key]
    cache[key] = None  # an equal tape may follow in this batch

    def kept(results: Sequence[Result]) -> Result:
        cache[key] = results[0]
        return results[0]

    return [tape], kept
