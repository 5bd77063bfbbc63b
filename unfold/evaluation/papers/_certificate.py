"""Whether basis pursuit recovers a known x, decided without solving its linear program."""

import numpy as np
import scipy.linalg

from unfold.baselines import basis_pursuit
from unfold.evaluation.papers._trials import Outcome, Problem

_ROUNDS = 200


def l1_recovers(problem: Problem) -> Outcome:
    """x is the one minimiser exactly if some w = Aᵀv is sign(x) on the support and below 1 off it.

    Lawson's reweighted least squares brackets the least max|w| off the support from both sides,
    and stops once 1 is outside the bracket. In the rare close call, HiGHS decides.
    """
    A, support = problem.A, problem.target != 0
    k = np.count_nonzero(support)
    Q, R = scipy.linalg.qr(A[:, support])
    rivals = A[:, ~support].T @ Q
    fixed = rivals[:, :k] @ np.linalg.solve(R[:k].T, np.sign(problem.target[support]))
    free, weights = rivals[:, k:], np.ones(len(rivals))
    for _ in range(_ROUNDS):
        weighted = free.T * weights
        w = np.abs(fixed - free @ np.linalg.solve(weighted @ free, weighted @ fixed))
        if w.max() < 1:
            return Outcome(True)
        if weights @ w**2 > weights @ w:
            return Outcome(False)
        weights = weights * w / (weights * w).max() + 1e-10
    return Outcome(problem.relative_error(basis_pursuit(A, problem.y).x) < 1e-6)
