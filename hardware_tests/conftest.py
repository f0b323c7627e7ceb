import os
import socket

os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
import pytest


@pytest.fixture(autouse=True)
def offline_and_seeded(monkeypatch):
    def refuse(*args):
        raise AssertionError(f"A test tried to open a connection: {args[1:]}")

    monkeypatch.setattr(socket.socket, "connect", refuse)
    np.random.seed(0)  # Braket's simulator and IonQ's plugin sample from this generator
