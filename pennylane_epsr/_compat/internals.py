"""Every private name of PennyLane's that the package relies on.

To carry the package to a new release, start here. Tests check that each name exists, that the
source uses each of them, and that it uses no other.
"""

# By the module or the class that has them, with what each is needed for.
PRIVATE_NAMES = {
    "pennylane.workflow.qnode": {"_validate_diff_method": 'wrapped, for the name "epsr"'},
    "pennylane.workflow.resolution": {"_resolve_diff_method": 'wrapped, for the name "epsr"'},
    "pennylane.workflow.execution": {
        "_resolve_execution_config": "wrapped, to parse the options and read the device",
        "run": "wrapped, to take the tapes to the device",
    },
    "pennylane.workflow.interfaces.jax_jit": {"_compute_jvps": "wrapped, for a batch under jit"},
    "pennylane.workflow.run": {"_get_ml_boundary_execute": "hands our products to a framework"},
    "pennylane.workflow._cache_transform": {"_cache_transform": "known by name, to mend its keys"},
    "pennylane.measurements.Shots": {"_frozen": "tells a new object from one that is reused"},
    "pennylane.measurements.MeasurementProcess": {"_shortname": "names our measurement"},
    "pennylane.RX": {
        "_batch_size": "is stale in a copy of a gate",
        "_ndim_params": "is stale with it",
        "_check_batching": "works both out again",
        "_num_params": "is no setting of a user's gate",
        "_hyperparameters": "is among those settings",
    },
    "pennylane.devices.DefaultQubit": {
        "_max_workers": "says that a stack would keep one worker busy",
        "_rng": "seeds a draw",
        "_prng_seed": "does so for a key of JAX's",
        "_prng_key": "is taken out of the copy that samples with NumPy",
    },
    "pennylane_lightning.LightningMeasurements": {
        "_measure_with_samples_diagonalizing_gates": "samples one basis, and gets a new seed",
    },
    "pennylane.ops.qubit.special_unitary": {"TmpPauliRot": "is a rotation that vanishes at zero"},
}

# Only newer versions of PennyLane have these.
NEWER_NAMES = {"_data": "holds a gate's parameters where `data` is read-only"}

# PennyLane defines these classes inside its functions, so the package knows them by their names.
LOCAL_CLASSES = {"TransformedDevice": "is what a transform makes of a device"}
