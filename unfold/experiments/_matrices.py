"""The random matrices of configs/matrix/."""

import numpy as np

from unfold._memory import require_memory
from unfold.experiments._config import Matrix


def draw_matrix(config: Matrix, seed: int) -> np.ndarray:
    """An m × n matrix with columns of norm 1."""
    m, n = config.m, config.n
    require_memory(48 * m * n, f"Drawing a {m} × {n} matrix")
    rng = np.random.default_rng(seed)
    is_complex = np.dtype(config.dtype).kind == "c"
    if config.kind in ("dct", "fourier"):
        angles = np.sort(rng.choice(n, m, replace=False))[:, None] * np.pi / n
        if config.kind == "fourier":
            A = np.exp(-2j * angles * np.arange(n))
        else:
            A = np.cos(angles * (np.arange(n) + 0.5)) * np.where(angles, 1, np.sqrt(0.5))
    else:
        parts = rng.standard_normal((1 + is_complex, m, n))
        parts = np.sign(parts) if config.kind == "bernoulli" else parts
        A = parts[0] + 1j * parts[1] if is_complex else parts[0]
    if config.condition is not None:
        U, _, Vh = np.linalg.svd(A, full_matrices=False)
        A = U * np.geomspace(1, 1 / config.condition, min(m, n)) @ Vh
    return (A / np.linalg.norm(A, axis=0)).astype(config.dtype)
