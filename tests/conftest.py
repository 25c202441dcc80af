import os
import pickle

import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers
from threadpoolctl import threadpool_limits

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each worker has one core; see `threads`
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")  # idle threads would spin on the other worker's core
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
# Hypothesis mixes the literals of all imported source into its draws, which then depend on the order of the tests.
if hasattr(providers, "_local_constants"):
    providers._get_local_constants = lambda: providers._local_constants


@pytest.fixture
def memory(monkeypatch):
    """Call it with a number of bytes to make the machine look that small."""

    def limit(nbytes):
        monkeypatch.setattr("lowrank_hinf.numerics.runtime.memory._rlimit_headroom", lambda: [int(nbytes)])

    return limit


@pytest.fixture
def threads():
    """For a test of work that is shared out. The library takes as many threads as BLAS has."""
    import scipy.linalg  # noqa: F401

    with threadpool_limits(2, "blas"):
        yield


@pytest.fixture(scope="session")
def limited(tmp_path_factory):
    """A fit to Van der Pol's oscillator with limits. A worker takes that of another if it is ready."""
    from support import FEW, van_der_pol

    import lowrank_hinf as lh

    own = tmp_path_factory.getbasetemp()
    shared = (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "limited.pickle"
    if not shared.exists():
        (own / "fit").write_bytes(pickle.dumps(lh.fit_controller(van_der_pol(4), FEW, limits=(-1, 0.8))))
        (own / "fit").replace(shared)
    return pickle.loads(shared.read_bytes())
