import gc
import os
import re
from collections import Counter
from functools import cache
from pathlib import Path

# Test workers run side by side, and each would otherwise start a thread for every core.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

import hypothesis
import jax
import pennylane as qml
import pytest
from features import FEATURES

jax.config.update("jax_enable_x64", True)

# The tests compile many tiny programs and make many short-lived objects. These settings save time.
jax.config.update("jax_disable_most_optimizations", True)
gc.set_threshold(50_000)

# The workers share what JAX has compiled, and so do later runs.
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / "build/jax"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
hypothesis.settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # the frameworks' millions of objects need not be searched at each collection


@pytest.fixture(autouse=True)
def forget_diagonalised_sums():
    """PennyLane's cache confuses equal sums whose wires differ in order, and spoils references."""
    qml.ops.Sum._eigs.clear()


# The generator's programs run in blocks of so many seeds.
BLOCK = 25


def pytest_addoption(parser):
    parser.addoption("--seeds", default="0:200", help="the generator's seeds, as FIRST:END")


def pytest_generate_tests(metafunc):
    if "seeds" in metafunc.fixturenames:
        first, end = map(int, metafunc.config.getoption("seeds").split(":"))
        blocks = [range(start, min(start + BLOCK, end)) for start in range(first, end, BLOCK)]
        metafunc.parametrize("seeds", blocks, ids=lambda block: f"{block.start}:{block.stop}")


def pytest_terminal_summary(terminalreporter):
    counts = Counter()
    for result in ("passed", "failed"):
        for report in terminalreporter.stats.get(result, ()):
            counts.update(dict(report.user_properties).get("outcomes", {}))
    if counts:
        terminalreporter.write_line(f"Generated programs: {dict(counts.most_common())}")
    if left_out := terminalreporter.config.stash.get(LEFT_OUT, None):
        terminalreporter.write_line(f"Left out, as this PennyLane lacks them: {dict(left_out)}")


LEFT_OUT = pytest.StashKey[Counter]()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Mark the slow cases of tables, and leave out the tests of what this PennyLane lacks."""
    for item in items:
        if any(re.search(mark.args[0], item.callspec.id) for mark in item.iter_markers("slow_for")):
            item.add_marker("slow")
    has = cache(lambda feature: FEATURES[feature]())
    lacking = {
        item: mark.args[0]
        for item in items
        for mark in item.iter_markers("needs")
        if re.search(mark.kwargs.get("cases", ""), item.name) and not has(mark.args[0])
    }
    config.stash[LEFT_OUT] = Counter(lacking.values())
    config.hook.pytest_deselected(items=list(lacking))
    items[:] = [item for item in items if item not in lacking]
