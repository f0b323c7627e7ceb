"""Between PennyLane's operators and the planner's sums of words and matrices."""

from collections.abc import Sequence

import pennylane as qml
from pennylane.operation import Operator
from pennylane.pauli import PauliWord
from scipy import sparse

from pennylane_epsr._frameworks.values import concrete, scalar
from pennylane_epsr._planner import DENSE_QUBITS, Clifford, OperatorSum, Wire


def sum_of(op: Operator) -> OperatorSum:
    """The present value of an operator."""
    if op.pauli_rep is not None:
        what = f"A coefficient of {op.name}"
        return OperatorSum({word: complex(scalar(c, what)) for word, c in op.pauli_rep.items()})
    is_sparse = isinstance(op, (qml.SparseHamiltonian, qml.Projector)) and op.has_sparse_matrix
    matrix = op.sparse_matrix() if is_sparse else qml.matrix(op)
    block = sparse.csr_matrix(concrete(matrix, f"The operator {op.name}")), tuple(op.wires)
    return OperatorSum(blocks=(block,))


def operator_of(hermitian_sum: OperatorSum, wires: Sequence[Wire] = ()) -> Operator:
    """A Hermitian sum as PennyLane's operator, on `wires` and in their order if given."""
    idle = [*wires, *hermitian_sum.wires, 0][0]
    terms = [(c, word_operator(word, idle)) for word, c in hermitian_sum.words.items()]
    terms += [(1, _observable(*block)) for block in hermitian_sum.blocks]
    if wires and qml.wires.Wires.all_wires([op.wires for _, op in terms]).tolist() != list(wires):
        # A device without fixed wires orders its results by the wires' first use.
        terms[:0] = [(0.0, qml.Identity([wire])) for wire in wires]
    operands = [op if c == 1 else qml.s_prod(c, op) for c, op in terms]
    return operands[0] if len(operands) == 1 else qml.sum(*operands)


def word_operator(word: PauliWord, idle: Wire = 0) -> Operator:
    """A Pauli word as an operator. The empty one is the identity on the wire `idle`."""
    with qml.QueuingManager.stop_recording():
        # `word.operation()` passes each label on bare, where a tuple then means several wires.
        factors = [getattr(qml, letter)([wire]) for wire, letter in word.items()]
        return qml.prod(*factors) if factors else qml.Identity([idle])


def _observable(matrix: sparse.csr_matrix, wires: tuple[Wire, ...]) -> Operator:
    if matrix.shape[0] == 3 ** len(wires):
        return qml.THermitian(matrix.toarray(), wires)
    if len(wires) <= DENSE_QUBITS:
        return qml.Hermitian(matrix.toarray(), wires)
    return qml.SparseHamiltonian(matrix, wires)


def clifford_operator(gate: Clifford) -> Operator:
    """One of the planner's Clifford gates."""
    return getattr(qml, gate.name)(list(gate.wires))
