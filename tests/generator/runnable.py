"""The combinations that PennyLane itself cannot run, which the generator draws again."""

import re

# Only `default.qubit` runs any matrix, and PennyLane decomposes none of these.
NEEDS_A_MATRIX = r"WithMatrixAndFrequencies|csr_matrix|BlockEncode|pow\(.*, -1\)"


def obstacle(program):
    """Why PennyLane cannot run a program under any method, or None."""
    gates = "\n".join(map(str, program.lines))
    measured = "\n".join(program.measurements)
    transforms = program.transform + program.device_transform
    folds_on_device = "fold" in program.device_transform
    is_dynamic = re.search("measure|readout|borrow", gates)
    has_probabilities = "probs" in measured
    obstacles = {
        "the gate has no decomposition": (
            program.device != "default.qubit" and re.search(NEEDS_A_MATRIX, gates)
        ),
        "the old interface cannot decompose the gate": (
            program.device == "legacy" and re.search("DoubleExcitation(Plus|Minus)", gates)
        ),
        "`reference.qubit` returns raw samples, which have no exact value": (
            program.device == "reference.qubit" and program.shots
        ),
        "the variance of a sum cannot be split": (
            "split" in transforms and re.search(r"var\(qml.(dot|Hamiltonian)", measured)
        ),
        "splitting drops tiny coefficients, and misreads odd labels": (
            "split" in transforms and (program.magnitude < 1 or program.labels)
        ),
        "the gate cannot move to other labels": (
            program.labels and re.search("HilbertSchmidt|rotating|closed_over", gates)
        ),
        "an evolution cannot take a batch": re.search(r"evolve\(.*data", gates)
        and (program.batch == 1 or program.device == "legacy"),
        "`default.mixed` cannot take a batch of phases": (
            program.device == "default.mixed" and "GlobalPhase(data" in gates
        ),
        "a controlled gate cannot decompose a batch of one": (
            program.batch == 1 and re.search(r"ctrl\(.*data", gates)
        ),
        "tree traversal cannot take a batch": (
            program.mcm_method == "tree-traversal" and program.batch
        ),
        "these transforms cannot take a batch": (
            (program.batch or dict(program.options).get("broadcast"))
            and re.search("compile|fusion|merge_rotations|fold", transforms)
        ),
        "extrapolation needs unitary gates and results of one shape": folds_on_device
        and (is_dynamic or (has_probabilities and len(program.measurements) > 1)),
        "autograd cannot build the gate": (
            program.framework == "autograd" and "ControlledQubitUnitary(rotation" in gates
        ),
        "the entries of a block encoding must stay below 1": (
            "FABLE" in gates and max(program.point or [0]) > 2
        ),
    }
    return next((reason for reason, applies in obstacles.items() if applies), None)
