"""The operators that take more than angles and wires, as text.

Each has its width. {a} and {b} are angles, {h} is a sum of words, {w} the wires, and {0} and {1}
are the first and the last of them. An array in `x[...]` picks trainable numbers.
"""

import pennylane as qml


def _if_shipped(*templates):
    """Those templates whose first name this PennyLane has."""
    return [(width, text) for width, name, text in templates if hasattr(qml, name)]


HAS_SUBROUTINES = hasattr(qml.templates, "Subroutine")

LAYERS = [
    (2, "qml.AngleEmbedding(x[np.array([0, 2])], {w}, 'Y')"),
    (2, "qml.BasicEntanglerLayers(x[np.array([[0, 1], [2, 0]])], {w})"),
    (3, "qml.BasicEntanglerLayers(np.ones((1, 3)), {w})"),
    (2, "qml.StronglyEntanglingLayers(x[np.array([[[0, 1, 2], [2, 0, 1]]])], {w})"),
    (3, "qml.StronglyEntanglingLayers(np.ones((1, 3, 3)), {w})"),
    (2, "qml.SimplifiedTwoDesign(x[:2], x[np.array([[[2, 0]]])], {w})"),
    (2, "qml.IQPEmbedding(x[1:], {w})"),
    (2, "qml.QAOAEmbedding(np.array([0.3, 0.8]), x[np.array([[0, 1, 2]])], {w})"),
    (2, "qml.RandomLayers(x[np.array([[0, 1]])], {w}, seed=3)"),
    (3, "qml.FermionicSingleExcitation({a}, {w})"),
    (3, "qml.MPS({w}, 2, block, 1, x[np.array([[0], [1]])])"),
    (2, "qml.TTN({w}, 2, block, 1, x[np.array([[2]])])"),
    (2, "qml.MERA({w}, 2, block, 1, x[np.array([[1]])])"),
    (2, "qml.templates.TwoLocalSwapNetwork({w}, acquaint, x[:1], fermionic=False)"),
    (2, "qml.prod(qml.RX({a}, {0}), qml.CZ({w}), qml.RY({b}, {1}))"),
]
EXPONENTIALS = [
    (2, "qml.evolve({h}, {a})"),
    (1, "qml.evolve(qml.dot(x[:2], [qml.X({0}), qml.Z({0})]), 0.7)"),
    (2, "qml.evolve(qml.X({0}) @ qml.Y({1}), {a})"),
    (1, "qml.evolve(qml.Hermitian(hermitian(1, 2), {w}), {a})"),
    (2, "qml.exp({h}, -1j * ({a}))"),
    (2, "qml.exp(qml.Z({0}) * ({a}) + qml.X({0}) @ qml.Y({1}), -0.6j)"),
    (2, "qml.TrotterProduct({h}, {a}, n=2)"),
    (2, "qml.ApproxTimeEvolution({h}, {a}, 1)"),
    (2, "qml.CommutingEvolution(qml.Z({0}) + 0.5 * qml.Z({1}), {a})"),
    (2, "qml.QDrift({h}, {a}, n=2, seed=1)"),
    (3, "qml.trotterize(multi_rz_step, n=1, order=1)(0.7, {a}, wires={w})"),
]
ARRAYS = [
    (1, "qml.ArbitraryUnitary(x, {w})"),
    (1, "qml.SpecialUnitary(x, {w})"),
    (1, "qml.QubitUnitary(unitary(1, 1), {w})"),
    (2, "qml.QubitUnitary(unitary(2, 1), {w})"),
    (2, "qml.QubitUnitary(csr_matrix(unitary(2, 1)), {w})"),
    (1, "qml.QubitUnitary(rotation_matrix(x), {w})"),
    (2, "qml.ControlledQubitUnitary(rotation_matrix(x), {w})"),
    (2, "qml.DiagonalQubitUnitary(np.exp(1j * np.arange(4) ** 2), {w})"),
    (1, "qml.DiagonalQubitUnitary(qml.math.exp(1j * x[:2]), {w})"),
    (2, "qml.DiagonalQubitUnitary(qml.math.exp(1j * x[np.array([0, 1, 2, 0])]), {w})"),
    (2, "qml.SelectPauliRot(x[1:], [{0}], {1}, 'Y')"),
    (2, "qml.BlockEncode(0.4 * hermitian(1, 3), {w})"),
    (3, "qml.FABLE(0.4 * x[np.array([[0, 1], [2, 0]])], {w})"),
    (2, "qml.BasisRotation(wires={w}, unitary_matrix=unitary(1, 4))"),
    (1, "qml.MottonenStatePreparation(unit(x[:2] + 0.5), {w})"),
    (2, "qml.ArbitraryStatePreparation(x[np.array([0, 1, 2, 0, 1, 2])], {w})"),
    (2, "qml.GQSP(qml.RY(0.4, {0}), x[np.array([[0, 1], [2, 0], [1, 2]])], {1})"),
]
HOLDERS = [
    (2, "qml.Select([qml.X({0}), qml.RY({a}, {0})], [{1}])"),
    (3, "qml.Select([qml.Rot(x[1], x[0], x[2], {0}), qml.X({0}), qml.Y({0})], {w}[1:])"),
    (3, "qml.ControlledSequence(qml.Rot({a}, {b}, 0.0, {0}), {w}[1:])"),
    (2, "qml.QuantumPhaseEstimation(qml.RY({a}, {0}), estimation_wires=[{1}])"),
    (2, "qml.Reflection(qml.RY({a}, {0}) @ qml.Hadamard({1}), {b})"),
    (2, "qml.AmplitudeAmplification(qml.RY({a}, {0}) @ qml.Hadamard({1}), qml.CZ({w}))"),
    (2, "qml.QSVT(qml.CRY({a}, {w}), [qml.PCPhase({b}, 2, {w}), qml.PCPhase(0.4, 2, {w})])"),
    (2, "qml.PrepSelPrep(qml.dot(x[:2] + 0.65, [qml.X({0}), qml.Z({0})]), [{1}])"),
    (2, "qml.Qubitization(qml.dot(x[:2] + 0.65, [qml.X({0}), qml.Z({0})]), [{1}])"),
    (2, "qml.HilbertSchmidt(qml.RY(0.7, {0}), qml.RX({b}, {1}))"),
    (2, "qml.LocalHilbertSchmidt(qml.RY(0.7, {0}), qml.RX({b}, {1}))"),
    (2, "qml.change_op_basis(qml.RY({a}, {0}), qml.CRX({b}, {w}))"),
    *[(2, "rotating({a}, {w})"), (2, "closed_over({a}, {w})")] * HAS_SUBROUTINES,
]
CONSTANTS = [
    (3, "qml.Permute({w}[::-1], {w})"),
    (2, "qml.FlipSign([1, 0], {w})"),
    (3, "qml.AQFT(1, {w})"),
    (3, "qml.IntegerComparator(2, wires={w})"),
    (2, "qml.Adder(1, {w})"),
    (2, "qml.PhaseAdder(1, {w})"),
    (3, "qml.MultiControlledX({w}, control_values=[0, 1])"),
    (2, "qml.QROM([[1], [0]], [{0}], [{1}], None)"),
    (2, "qml.Barrier({w})"),
    (1, "qml.WireCut({w})"),
    (2, "qml.Identity({w})"),
]
USERS = [
    (1, "WithGenerator({a}, {w})"),
    (1, "WithFrequencies({a}, {w})"),
    (1, "WithRecipe({a}, {w})"),
    (2, "WithOnlyDecomposition({a}, {w})"),
    (1, "WithMatrixAndFrequencies({a}, {w})"),
    (1, "DroppingZeros({a}, {b}, {w})"),
    (2, "BeyondItsWires({0}, {1})"),
    (1, "Turn({a}, {w}, word='Y')"),
    (1, "AnglesInDict({a}, {w}, axis='Y')"),
    (1, "Calibrated({a}, {w}, Scale(2.0).of)"),
    (1, "Mislabelled({a}, {w}, 0.5, 'X')"),
    (1, "Mislabelled({a}, {w}, -1.5, 'Z')"),
    *((1, f"OLD_STYLES[{style!r}]({{a}}, {{w}})") for style in ("list", "property", "array")),
    (1, "Steep(0.9995 + 2e-4 * qml.math.sin({a}), {w})"),
]
TEMPLATES = [*LAYERS, *EXPONENTIALS, *ARRAYS, *HOLDERS, *CONSTANTS, *USERS]
FEW_ANGLES = [(width, text) for width, text in TEMPLATES if "{a}" in text]

DATA_TEMPLATES = [
    (2, "qml.AngleEmbedding(data[..., :2], {w})"),
    (3, "qml.IQPEmbedding(data[..., :3], {w})"),
    (2, "qml.BasicEntanglerLayers(data[..., None, :2], {w})"),
    (2, "qml.QAOAEmbedding(data[..., :2], np.ones((1, 3)), {w})"),
    (1, "qml.evolve(qml.X({0}), data[..., 0])"),
]

# These come first in a circuit, and are not wrapped.
STATES = [
    (2, "qml.BasisState(np.array([1, 0]), {w})"),
    (2, "qml.BasisEmbedding(np.array([0, 1]), {w})"),
    (2, "qml.StatePrep(unitary(2, 3)[0], {w})"),
    (2, "qml.StatePrep(csr_matrix([0.6, 0, 0, 0.8]), {w})"),
    (1, "qml.AmplitudeEmbedding(qml.math.stack([x[0] + 0.5, x[1]]), {w}, normalize=True)"),
    (
        1,
        "qml.StatePrep(qml.math.stack([x[0] * 1j + 0.5, x[1] + 0.7j]), {w}, normalize=True)",
    ),
    (2, "qml.CosineWindow({w})"),
    (3, "qml.Superposition(unit(x[:2] + 1), np.array([[0, 1], [1, 0]]), {w}[:2], {1})"),
    (2, "qml.AllSinglesDoubles(x[:1], {w}, np.array([1, 0]), [{w}], [])"),
    (4, "qml.FermionicDoubleExcitation(x[0], {w}[:2], {w}[2:])"),
    (3, "qml.UCCSD(x[:1], {w}, [{w}], [], np.array([1, 0, 0]))"),
    (4, "qml.GateFabric(x[np.array([[[0, 1]]])], {w}, np.array([1, 1, 0, 0]))"),
    (2, "qml.ParticleConservingU1(x[np.array([[[0, 1]]])], {w}, np.array([1, 0]))"),
    (2, "qml.ParticleConservingU2(x[None], {w}, np.array([1, 0]))"),
    *_if_shipped(
        (1, "MultiplexerStatePreparation", "qml.MultiplexerStatePreparation(unit(x[:2] + 1), {w})")
    ),
]
DATA_STATES = [(2, "qml.AmplitudeEmbedding(data, {w}, normalize=True)")]

# These cannot be wrapped.
MEASURING = [
    (2, "qml.cond(qml.measure({0}), qml.RY)({a}, {1})"),
    (2, "qml.cond(qml.measure({0}, reset=True), qml.RY)({a}, {1})"),
    *[(2, "qml.cond(readout([{0}]), qml.X)({1})")] * HAS_SUBROUTINES,
]
POSTSELECTING = [
    (1, "qml.RY(0.8, {0}), qml.measure({0}, postselect=0)"),
    *[(1, "qml.RY(0.8, {0}), readout({w}, 0)")] * HAS_SUBROUTINES,
]
ALLOCATING = [(2, "borrow_twice({a}, {0}, {1})")]

# {a} is a probability here.
CHANNELS = [
    *(
        (1, f"qml.{name}({{a}}, {{w}})")
        for name in ("BitFlip", "PhaseFlip", "PhaseDamping", "AmplitudeDamping")
    ),
    (1, "qml.DepolarizingChannel({a}, {w})"),
    (1, "qml.GeneralizedAmplitudeDamping({a}, 0.3, {w})"),
    (1, "qml.ResetError({a}, 0.1, {w})"),
    (1, "qml.ThermalRelaxationError({a}, 1.0, 0.8, 0.2, {w})"),
    (2, "qml.PauliError('XZ', 0.2, {w})"),
    (1, "qml.QubitChannel([0.6 * unitary(1, 1), 0.8 * unitary(1, 2)], {w})"),
]

# Each is a call with `qnode` in it. They leave its results as they are.
TRANSFORMS = [
    *(
        f"qml.transforms.{name}(qnode)"
        for name in (
            *("broadcast_expand", "split_non_commuting", "split_to_single_terms", "compile"),
            *("cancel_inverses", "commute_controlled", "merge_rotations", "undo_swaps"),
            *("single_qubit_fusion", "remove_barrier", "combine_global_phases"),
            *("defer_measurements", "merge_amplitude_embedding"),
        )
    ),
    "qml.transforms.split_non_commuting(qnode, grouping_strategy=None)",
    "qml.transforms.decompose(qnode, max_expansion=1, stopping_condition=lambda op: False)",
    "qml.noise.fold_global(qnode, 3)",
    "qml.noise.mitigate_with_zne(qnode, [1, 3], qml.noise.fold_global, richardson)",
]
# Each is applied to every result `r` of a QNode. Only the first is linear.
POSTPROCESSING = ["0.3 - 2 * r", "qml.math.abs(r)", "r**2", "r**3 / (r**2 + (r - 1) ** 2)"]

# Each is a call with `device` in it. The first two change the tapes that they are given.
DEVICE_TRANSFORMS = [
    "qml.transforms.merge_rotations(device)",
    "scribbling(device)",
    "qml.transforms.split_non_commuting(device)",
    "qml.transforms.split_non_commuting(device, grouping_strategy=None)",
    "qml.noise.mitigate_with_zne(device, [1, 3], qml.noise.fold_global, richardson)",
]
NON_LINEAR_DEVICE = "postprocessed(device, lambda r: r**2)"
