"""Estimate sparse OFDM channels from pilots, knowing neither the paths nor the noise."""

import numpy as np

import unfold

SUBCARRIERS, PILOTS, TAPS, PATHS, SNR_DB, COUNT = 1024, 64, 256, 20, 15, 300
rng = np.random.default_rng(0)


def complex_normal(*shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


# A pilot sees the channel's frequency response: a row of the DFT of its taps.
pilots = rng.choice(SUBCARRIERS, PILOTS, replace=False)
A = np.exp(-2j * np.pi * np.outer(pilots, np.arange(TAPS)) / SUBCARRIERS).astype(np.complex64)
has_path = rng.random((COUNT, TAPS)).argsort(1) < PATHS
channels = has_path * complex_normal(COUNT, TAPS) / np.sqrt(PATHS)
received = channels @ A.T + 10 ** (-SNR_DB / 20) * complex_normal(COUNT, PILOTS)
received = received.astype(np.complex64)


def error_db(estimate):
    return 10 * np.log10(np.sum(np.abs(estimate - channels) ** 2) / np.sum(np.abs(channels) ** 2))


before = error_db(unfold.baselines.omp(A, received, k=PATHS).x)
after = error_db(unfold.solve(A, received).x)
print(f"NMSE: {before:.1f} dB by OMP told the number of paths, {after:.1f} dB by unfold.solve")
