import os

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")  # idle threads would spin on the other worker's core
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture
def memory(monkeypatch):
    """Call it with a number of bytes to make the machine look that small."""

    def limit(nbytes):
        monkeypatch.setattr("lowrank_hinf.runtime.memory._rlimit_headroom", lambda: [int(nbytes)])

    return limit
