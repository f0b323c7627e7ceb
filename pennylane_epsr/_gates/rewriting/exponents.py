"""From PennyLane's exponentials and product formulas to the same circuit as an `Exponential`."""

from collections.abc import Hashable, Sequence, Set

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Conditional, Controlled, Evolution, Exp, Pow
from pennylane.ops.qubit.special_unitary import pauli_basis_strings
from pennylane.pauli import PauliWord
from scipy import sparse

from pennylane_epsr._frameworks.values import Tensor, concrete, is_abstract, is_complex, scalar
from pennylane_epsr._planner import OperatorSum

from ..copying.rebinding import rebound
from ..operators.conversion import sum_of
from ..operators.exponential import Exponent, Exponential, Step
from ..operators.polynomials import Polynomial, collect, polynomial, substituted
from ..operators.slots import EXPONENTIALS, all_data, time_slot
from ..reading.generators import has_generator
from ..wrappers import WRAPPERS, core, has_integer_powers, layers, power, rewrapped, with_base

# A part of a complex number, or a phase, that is this small beside the rest is rounding error.
NEGLIGIBLE = 1e-12

# Exponents, and the order in which they act: each step is a weight and an exponent's index.
Splitting = tuple[list[Polynomial], list[tuple[float, int]]]


def is_exponential_in_disguise(op: Operator) -> bool:
    """Whether this is a `SpecialUnitary` or a root, which must be rewritten to be shifted."""
    return isinstance(core(op), qml.SpecialUnitary) or any(map(_is_root, layers(op)))


def rewrite(op: Operator, free: Set[int]) -> tuple[Operator, list[int]]:
    """The same gate as an `Exponential`, and the index in `all_data(op)` of each new parameter.

    The parameters with indices in `free` stay parameters. All others become constants.
    """
    if isinstance(op, (Conditional, Controlled)):
        base, origins = rewrite(op.base, free)
        return with_base(op, base), origins
    if _is_root(op):
        return _principal_power(op), [0]
    if isinstance(op, WRAPPERS):
        base, origins = rewrite(op.base, free)
        return rewrapped(base, lambda gate: gate.raised(power(op))), origins
    if isinstance(op, qml.SpecialUnitary):
        return _special_unitary(op), [0] * (4 ** len(op.wires) - 1)
    exponents, order = _splitting(op, free)
    origins = sorted(free)
    data, exponents = _in_real_parameters(op, origins, exponents)
    return _gate(op, data, (exponents, order)), origins


def _gate(op: Operator, data: Sequence[Tensor], splitting: Splitting) -> Exponential:
    exponents, order = splitting
    blocks = (block for terms in exponents for g in terms.values() for block in g.blocks)
    if any(matrix.shape[0] != 2 ** len(wires) for matrix, wires in blocks):
        raise ValueError(
            f"{op.name} on wires {op.wires.tolist()} acts on qutrits, where no device runs an "
            "exponential. Write it with TRX, TRY and TRZ."
        )
    position = {wire: index for index, wire in enumerate(op.wires)}
    shapes = []
    for terms in exponents:
        used = {wire for generator in terms.values() for wire in generator.wires}
        wires: list[Hashable] = sorted(used or op.wires[:1], key=position.__getitem__)
        local = {wire: index for index, wire in enumerate(wires)}
        exponent = Exponent(tuple(terms), tuple(g.on(local) for g in terms.values()), len(wires))
        shapes.append((exponent, tuple(position[wire] for wire in wires)))
    steps = tuple(Step(weight, *shapes[index]) for weight, index in order)
    return Exponential(*data, wires=op.wires, steps=steps, origin=op.name)


def _splitting(op: Operator, free: Set[int]) -> Splitting:
    """The steps of the circuit that PennyLane runs for this gate."""
    time_first = isinstance(op, (Exp, qml.CommutingEvolution))
    index = time_slot(op)
    time = 1 if index in free else complex(scalar(op.data[index], f"The time of {op.name}"))
    scale = time * (1j if isinstance(op, Exp) and not isinstance(op, Evolution) else 1)

    def exponent(operator: Operator, start: int) -> Polynomial:
        clock = (index,) if index in free else ()
        return {clock + m: scale * g for m, g in polynomial(operator, free, start).items()}

    if isinstance(op, Exp):
        return [exponent(op.base, 1)], [(1.0, 0)]
    steps = op.hyperparameters.get("n", 1)
    if isinstance(op, qml.TrotterProduct):
        operands = op.hyperparameters["base"].operands
        starts = np.cumsum([0, *(len(operand.data) for operand in operands)]).tolist()
        sweep = _suzuki(-1 / steps, op.hyperparameters["order"], len(operands))
        return list(map(exponent, operands, starts)), sweep[::-1] * steps
    hamiltonian = op.hyperparameters["hamiltonian"]
    rotations: dict[PauliWord, Polynomial] = {word: {} for word in hamiltonian.pauli_rep}
    for monomial, operator in exponent(hamiltonian, int(time_first)).items():
        for word, coefficient in operator.words.items():
            rotations.setdefault(word, {})[monomial] = OperatorSum({word: coefficient})
    exponents = [terms for word, terms in rotations.items() if word and terms]
    return exponents, [(1 / steps, index) for index in range(len(exponents))] * steps


def _suzuki(time: float, order: int, count: int) -> list[tuple[float, int]]:
    """One step of the Suzuki formula of this order over `count` terms."""
    if order == 1:
        return [(time, index) for index in range(count)]
    if order == 2:
        half = _suzuki(time / 2, 1, count)
        return half + half[::-1]
    share = 1 / (4 - 4 ** (1 / (order - 1)))
    outer = 2 * _suzuki(share * time, order - 2, count)
    return outer + _suzuki((1 - 4 * share) * time, order - 2, count) + outer


def _in_real_parameters(
    op: Operator, origins: list[int], exponents: list[Polynomial]
) -> tuple[list[Tensor], list[Polynomial]]:
    """Write each imaginary parameter as −i times a real one, and check that the gate is unitary."""
    values = all_data(op)
    known = {index: _phase(values[index]) for index in origins}
    # A complex zero, or a complex value under jax.jit, does not show whether it is imaginary.
    for guesses in (origins[:1], origins, []):
        phases = {i: phase or (-1j if i in guesses else 1) for i, phase in known.items()}
        symbols = {index: (phases[index], (slot,)) for slot, index in enumerate(origins)}
        real = [substituted(terms, symbols.__getitem__) for terms in exponents]
        if all(generator.is_hermitian() for terms in real for generator in terms.values()):
            data = [_real(values[index], phases[index], op) for index in origins]
            return data, [{m: g.hermitian_part() for m, g in terms.items()} for terms in real]
    raise _not_unitary(op)


def _phase(value: Tensor) -> complex | None:
    """1 for a real value, −i for an imaginary one, and None if it could be either."""
    if not is_complex(value):
        return 1
    if is_abstract(value) or not (array := concrete(value)).any():
        return None
    return 1 if np.abs(array.real).max() > np.abs(array.imag).max() else -1j


def _real(value: Tensor, phase: complex, op: Operator) -> Tensor:
    if not is_complex(value):
        return value
    turned = value / phase
    kept, dropped = qml.math.real(turned), qml.math.imag(turned)
    if is_abstract(value):
        return kept + qml.math.where(dropped == 0, 0, np.nan)  # refused once the gate runs
    if np.any(np.abs(concrete(dropped)) > NEGLIGIBLE * np.abs(concrete(kept))):
        raise _not_unitary(op)
    return kept


def _not_unitary(op: Operator) -> ValueError:
    scalars = [x for x in all_data(op) if not qml.math.ndim(x) and not is_abstract(x)]
    return ValueError(
        f"{op.name} on wires {op.wires.tolist()} is not unitary with the parameters "
        f"{[concrete(x).item() for x in scalars[:6]]}: it has a real exponent, or its generator is "
        "not Hermitian or not finite. Write qml.exp(H, -1j * t), with H Hermitian and t real."
    )


def _special_unitary(op: Operator) -> Exponential:
    wires = dict(zip(op.wires, range(len(op.wires)), strict=True))
    words = [qml.pauli.string_to_pauli_word(s, wires) for s in pauli_basis_strings(len(wires))]
    terms = collect(((index,), -1, sum_of(word)) for index, word in enumerate(words))
    terms = {monomial: generator.hermitian_part() for monomial, generator in terms.items()}
    return _gate(op, [op.data[0][..., index] for index in range(len(words))], ([terms], [(1.0, 0)]))


def _is_root(op: Operator) -> bool:
    """Whether this is a power of an ordinary gate that only its matrix defines."""
    if not isinstance(op, Pow) or isinstance(core(op), EXPONENTIALS) or not has_generator(op):
        return False
    return op.z != int(op.z) or not op.has_decomposition


def _principal_power(op: Pow) -> Exponential:
    """U(t)^z = exp(i·t·z·G) times the constant phases that the principal branch adds near t."""
    generator = sum_of(op.generator()).hermitian_part()
    terms: Polynomial = {(0,): -1 * generator}
    if not has_integer_powers(op):
        time = concrete(op.data[0], f"The parameter of the fractional power {op.name}")
        if time.ndim:
            raise ValueError(f"The fractional power {op.name} cannot take a batch of parameters.")
        values, vectors = np.linalg.eigh(generator.matrix(op.wires).toarray())
        matrix = qml.matrix(rebound(op, [time.astype(float)]))
        phases = np.angle(np.diag(vectors.conj().T @ matrix @ vectors) / np.exp(1j * time * values))
        if np.abs(phases).max() > NEGLIGIBLE:
            branch = sparse.csr_matrix(-(vectors * phases) @ vectors.conj().T)
            terms[()] = OperatorSum(blocks=((branch, tuple(op.wires)),))
    return _gate(op, op.data, ([terms], [(1.0, 0)]))
