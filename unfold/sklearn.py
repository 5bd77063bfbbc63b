"""Sparse regression with scikit-learn's interface."""

import warnings
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from unfold._checks import require
from unfold._solution import RecoveryWarning, Solution

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

from unfold.solver import Solver  # noqa: E402

__all__ = ["SparseRegressor"]


class SparseRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A linear model with few nonzero coefficients, in place of `OrthogonalMatchingPursuit`.

    Args:
        n_nonzero_coefs: The most nonzero coefficients: by default a tenth of the features,
            and at least one. "auto" finds the number from the data.
        tol: The largest squared norm of the residual. If given, it overrides `n_nonzero_coefs`.
        fit_intercept: Whether to fit a constant too.
        precompute: Accepted and ignored: the solver decides whether to form the Gram matrix.
        method: As for `unfold.solve`.

    Attributes:
        coef_: (n_features,), or (n_targets, n_features).
        intercept_: A number, or one for each target.
        n_iter_: The solver's iterations, likewise.
        status_: An `unfold.Status`, likewise.
        n_nonzero_coefs_: The number that was asked for; None with `tol` or "auto".
    """

    def __init__(
        self,
        *,
        n_nonzero_coefs: int | str | None = None,
        tol: float | None = None,
        fit_intercept: bool = True,
        precompute: bool | str = "auto",
        method: str = "auto",
    ) -> None:
        self.n_nonzero_coefs = n_nonzero_coefs
        self.tol = tol
        self.fit_intercept = fit_intercept
        self.precompute = precompute
        self.method = method

    def fit(self, X: Any, y: Any) -> Self:
        """Fit X, (n_samples, n_features), to y, (n_samples,) or (n_samples, n_targets)."""
        X, y = validate_data(
            self, X, y, multi_output=True, y_numeric=True, dtype=[np.float64, np.float32]
        )
        self.n_nonzero_coefs_ = self._requested_count(X.shape[1])
        targets = np.asarray(y, dtype=X.dtype).reshape(len(X), -1).T
        X, feature_means = self._centred(X, axis=0)
        targets, target_means = self._centred(targets, axis=1)
        solver, k = Solver(X, method=self.method), self.n_nonzero_coefs_
        if self.tol is not None:
            # "auto" leaves out what it takes for noise, which a tight `tol` asks to have fitted.
            solvers = [solver, Solver(X, method="htp")] if self.method == "auto" else [solver]
            solutions = [_within(self.tol, solvers, one[None], min(X.shape)) for one in targets]
        elif k is None:
            solutions = [solver(targets)]
        else:
            solutions = [_best_fit(solver, targets, min(k, len(X)))]
        coef, iterations, status = (
            np.concatenate([getattr(solution, name) for solution in solutions])
            for name in ("x", "iterations", "status")
        )
        intercept = target_means - coef @ feature_means
        which = 0 if len(targets) == 1 else slice(None)
        self.coef_, self.n_iter_, self.status_ = coef[which], iterations[which], status[which]
        self.intercept_ = (
            (intercept[0] if y.ndim == 1 else intercept) if self.fit_intercept else 0.0
        )
        return self

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=["csr", "csc", "coo"], reset=False)
        return X @ self.coef_.T + self.intercept_

    def _requested_count(self, n_features: int) -> int | None:
        count, tol = self.n_nonzero_coefs, self.tol
        if tol is not None and not (isinstance(tol, Real) and float(tol) >= 0):
            raise ValueError(f"tol must be None or a number of at least 0, but it is {tol!r}.")
        if tol is not None or count == "auto":
            return None
        if count is None:
            return max(n_features // 10, 1)
        if not isinstance(count, Integral) or not 1 <= int(count) <= n_features:
            raise ValueError(
                f"n_nonzero_coefs must be None, 'auto' or a whole number from 1 to "
                f"n_features = {n_features}, but it is {count!r}."
            )
        return int(count)

    def _centred(self, values: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        means = values.mean(axis, keepdims=True) * bool(self.fit_intercept)
        if self.fit_intercept:  # A constant must become exactly zero, or its rounding is fitted.
            is_constant = np.ptp(values, axis, keepdims=True) == 0
            means = np.where(is_constant, values.take([0], axis), means)
        return values - means, means.squeeze(axis)


def _best_fit(solver: Solver, targets: np.ndarray, k: int) -> Solution:
    """A regression expects to leave a residual, so that is no cause for a warning."""
    with warnings.catch_warnings(action="ignore", category=RecoveryWarning):
        return solver(targets, k=k)


def _within(tol: float, solvers: list[Solver], target: np.ndarray, most: int) -> Solution:
    """The solution with a squared residual of at most `tol`, by doubling k and then bisecting."""

    def attempt(k: int) -> tuple[Solution, bool]:
        for solver in solvers:
            solution = _best_fit(solver, target, k)
            if solution.residual_norm[0] ** 2 <= tol:
                return solution, True
        return solution, False

    too_few, enough = 0, 1
    best, fits = attempt(enough)
    while not fits and enough < most:
        too_few, enough = enough, min(2 * enough, most)
        best, fits = attempt(enough)
    if not fits:
        message = f"No fit has a squared residual within tol = {tol}, even with {most} nonzeros."
        warnings.warn(message, RecoveryWarning, stacklevel=3)
    while fits and enough - too_few > 1:
        middle = (too_few + enough) // 2
        solution, is_enough = attempt(middle)
        if is_enough:
            best, enough = solution, middle
        else:
            too_few = middle
    return best
