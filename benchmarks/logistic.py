"""Sparse logistic regression by cross-validation, beside scikit-learn's with the same features.

    python benchmarks/logistic.py

Digits are ten problems, each class against the rest, with k features each. Nothing is tuned:
unfold has its default ridge, and the ℓ1 model the weakest penalty that leaves k features.
"""

import argparse
from functools import cache

import numpy as np
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold
from sklearn.preprocessing import StandardScaler

import unfold
from unfold.evaluation._table import format_table
from unfold.problems import Logistic

DATA = {
    "breast cancer": (load_breast_cancer, (2, 3, 5, 10)),
    "digits": (load_digits, (3, 5, 10, 20)),
}
RIDGE = 1e-3
LOG_C_RANGE, BISECTIONS = (-3.5, 1.5), 9


def greedy_models(features, labels, sizes):
    problem = Logistic(features, RIDGE, intercept=True)
    for k in sizes:
        x = unfold.SP(problem, k=k, layers=6)(labels)
        yield np.column_stack([x, problem.intercept(x, labels)])


def l1_weights(features, labels, sizes):
    """For one problem and each k, the weights with the intercept last."""

    @cache
    def fitted(log_c):
        # liblinear penalises the intercept, unless it is given a large scale.
        model = LogisticRegression(
            C=10**log_c, l1_ratio=1, solver="liblinear", intercept_scaling=100, random_state=0
        ).fit(features, labels)
        return np.append(model.coef_, model.intercept_)

    for k in sizes:
        low, high = LOG_C_RANGE
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            is_sparse = np.count_nonzero(fitted(middle)[:-1]) <= k
            low, high = (middle, high) if is_sparse else (low, middle)
        yield fitted(low)


def refitted(weights, features, labels):
    """The same features, with unfold's ridge in place of the ℓ1 penalty."""
    kept, weights = np.flatnonzero(weights[:-1]), np.zeros_like(weights)
    model = LogisticRegression(C=1 / (RIDGE * len(labels)), solver="newton-cholesky")
    model.fit(features[:, kept], labels)
    weights[kept], weights[-1] = model.coef_[0], model.intercept_[0]
    return weights


def one_fold(X, classes, train, test, sizes):
    """Each method's models, (sizes, problems, n + 1), and which test examples they get right."""
    scaler = StandardScaler().fit(X[train])
    features, unseen = scaler.transform(X[train]), scaler.transform(X[test])
    is_binary = classes.max() == 1
    labels = classes[train] == np.arange(int(is_binary), classes.max() + 1)[:, None]
    l1 = np.stack([list(l1_weights(features, one, sizes)) for one in labels], 1)
    models = {
        "SP": list(greedy_models(features, labels, sizes)),
        "ℓ1": l1,
        "ℓ1 refitted": [
            [refitted(w, features, one) for w, one in zip(model, labels, strict=True)]
            for model in l1
        ],
    }
    for name, weights in zip(models, map(np.array, models.values()), strict=True):
        scores = weights[..., :-1] @ unseen.T + weights[..., -1:]
        guesses = scores[:, 0] > 0 if is_binary else scores.argmax(1)
        yield (
            name,
            (guesses == classes[test], np.count_nonzero(weights[..., :-1], axis=-1).mean(-1)),
        )


def rows(folds, seed):
    for data, (load, sizes) in DATA.items():
        X, classes = load(return_X_y=True)
        splits = StratifiedKFold(folds, shuffle=True, random_state=seed).split(X, classes)
        results = [dict(one_fold(X, classes, *split, sizes)) for split in splits]
        right = {name: np.hstack([fold[name][0] for fold in results]) for name in results[0]}
        for i, k in enumerate(sizes):
            gains = right["SP"][i].astype(float) - right["ℓ1"][i]
            yield {
                "data": data,
                "k": k,
                **{f"{name}, %": round(100 * hits[i].mean(), 1) for name, hits in right.items()},
                "ℓ1's features": round(np.mean([fold["ℓ1"][1][i] for fold in results]), 1),
                "SP − ℓ1": f"{100 * gains.mean():+.1f} ± {100 * gains.std() / len(X) ** 0.5:.1f}",
                "met": "yes" if gains.sum() >= 0 else "no",
            }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--folds", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0)
    print(format_table(list(rows(**vars(parser.parse_args())))))
