import gc
import importlib.util
import os
import socket

os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
import pytest

gc.set_threshold(50_000)  # the SDKs make many short-lived objects

# That plugin has an environment of its own.
collect_ignore = [] if importlib.util.find_spec("pennylane_scaleway") else ["scaleway"]


def pytest_collection_finish():
    gc.freeze()  # their millions of lasting ones need not be searched at each collection


@pytest.fixture(autouse=True)
def offline_and_seeded(monkeypatch):
    def refuse(*args):
        raise AssertionError(f"A test tried to open a connection: {args[1:]}")

    monkeypatch.setattr(socket.socket, "connect", refuse)
    # IonQ's plugin samples from the global generator, and Braket's simulator from unseeded ones.
    np.random.seed(0)
    new, parent = np.random.default_rng, np.random.default_rng(0)
    monkeypatch.setattr(
        np.random, "default_rng", lambda seed=None: new(parent if seed is None else seed)
    )
