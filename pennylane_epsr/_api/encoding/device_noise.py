"""What the transforms on a device make of the encoding angles."""

import math
from collections import Counter
from collections.abc import Hashable, Iterator

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pennylane_epsr._devices.pipelines import JoiningPipelines, Pipeline
from pennylane_epsr._gates.copying.rebinding import untraced
from pennylane_epsr._gates.reading.hashing import value_key
from pennylane_epsr._gates.reading.numbers import title_of
from pennylane_epsr._gates.rewriting.decompose import parts_of
from pennylane_epsr._rules.checks import Floats

from .encoded import EncodedTape

# Noise that sets in at some size of an angle shows at one of these sizes.
SIZES = (0.01, -1.0, 3.0, -10.0, 100.0)


def copies_on_device(encoded: EncodedTape, pipelines: JoiningPipelines | None) -> int:
    """How often the device runs an encoding gate. Noise that follows its angle is refused.

    Without noise, the copies that folding adds would cancel. With noise, each adds its frequencies.
    """
    if pipelines is None or not encoded.slots:
        return 1
    shares = np.random.default_rng(0).uniform(0.8, 1.2, len(encoded.slots))
    gates: dict[Hashable, Operator] = {}

    def sent(pipeline: Pipeline, angles: Floats) -> list[Counter[Hashable]]:
        tape = encoded.with_angles(angles.tolist())
        tapes = pipeline([tape.copy(operations=list(map(untraced, tape.operations)))])
        by_tape = [[gate for op in each.operations for gate in _basic(op)] for each in tapes]
        gates.update((value_key(op), op) for ops in by_tape for op in ops)
        return [Counter(map(value_key, ops)) for ops in by_tape]

    def added(size: float) -> Counter[Hashable]:
        noisy, clean = (sent(p, size * shares) for p in (pipelines.whole, pipelines.noiseless))
        return sum(noisy, Counter()) - sum(clean, Counter())

    with qml.QueuingManager.stop_recording():
        first, *others = map(added, SIZES)
        for other in others:
            if changed := (other - first) + (first - other):
                raise ValueError(
                    f"A transform on the device adds {title_of(gates[next(iter(changed))])}, which "
                    "depends on an encoding angle or on chance, so the frequencies of the result "
                    "are unknown. Apply the transform to the QNode instead."
                )
        if pipelines.unfolded is None:
            return 1

        def moved(pipeline: Pipeline) -> int:
            pairs = zip(sent(pipeline, shares), sent(pipeline, 2.3 * shares), strict=True)
            return max((one - other).total() for one, other in pairs)

        folded, plain = moved(pipelines.whole), moved(pipelines.unfolded)
    # A fold adds two copies, and a part of a fold adds them to some of the gates.
    return 1 + 2 * math.ceil((folded / max(plain, 1) - 1) / 2) if folded else 1


def _basic(op: Operator) -> Iterator[Operator]:
    """A gate taken apart as far as it goes, as a noise model may take it apart too."""
    if not op.data or (parts := parts_of(op)) is None:
        yield op
    else:
        yield from (gate for part in parts for gate in _basic(part))
