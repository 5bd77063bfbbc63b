import os

# The suite runs in one process a core, so each keeps to one thread.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(name, "1")
os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_make_parametrize_id(val, argname):
    # A file's bytes can hold the time, and the processes must agree on every test's name.
    return argname if isinstance(val, bytes) else None
