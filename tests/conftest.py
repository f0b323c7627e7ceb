import gc
import os

# Test workers run side by side, and each would otherwise start a thread for every core.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import hypothesis
import jax

jax.config.update("jax_enable_x64", True)

# The tests compile many tiny programs and make many short-lived objects. Both settings save time.
jax.config.update("jax_disable_most_optimizations", True)
gc.set_threshold(50_000)

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
hypothesis.settings.load_profile("seeded")
