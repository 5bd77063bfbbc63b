"""Seeded NumPy problems for the tests of the references, the baselines and the theory."""

import numpy as np


def draw(seed, m, n, k, batch=(), is_complex=False, noise=0.0):
    """A with unit columns, k-sparse x of shape (*batch, n), and y."""
    rng = np.random.default_rng(seed)

    def normal(*shape):
        real = rng.standard_normal(shape)
        return real + 1j * rng.standard_normal(shape) if is_complex else real

    A = normal(m, n)
    A /= np.linalg.norm(A, axis=0)
    x = normal(*batch, n) * (rng.random((*batch, n)).argsort(-1) < k)
    return A, x, x @ A.T + noise * normal(*batch, m)
