import gc
import os

# Test workers run side by side, and each would otherwise start a thread for every core.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import hypothesis
import jax
import pennylane as qml
import pytest

jax.config.update("jax_enable_x64", True)

# The tests compile many tiny programs and make many short-lived objects. Both settings save time.
jax.config.update("jax_disable_most_optimizations", True)
gc.set_threshold(50_000)

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def forget_diagonalised_sums():
    """PennyLane's cache confuses equal sums whose wires differ in order, and spoils references."""
    qml.ops.Sum._eigs.clear()
