"""Any family as a scikit-learn estimator, for pipelines and searches. This module needs scikit-learn."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, Self

import numpy as np

from glmjax import families
from glmjax.errors import DataWarning, InputError, import_extra, unknown_choice, warn
from glmjax.fitting.single import fit_problem
from glmjax.indexes import common_index, in_order, index_of
from glmjax.likelihood.family import Family
from glmjax.likelihood.supports import Unordered
from glmjax.model.inputs.building import build_problem, read_known, require_family
from glmjax.model.inputs.categories import takes_categories
from glmjax.model.inputs.labels import Labels
from glmjax.model.problem import Problem
from glmjax.penalties.elastic_net import ElasticNet
from glmjax.results.fit import record_of

import_extra("sklearn", "sklearn")

import pandas as pd  # noqa: E402
from scipy import sparse  # noqa: E402
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin  # noqa: E402
from sklearn.metrics import accuracy_score, r2_score  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data  # noqa: E402

__all__ = ["GLMClassifier", "GLMRegressor"]


class _GLM(BaseEstimator):
    """What the regressor and the classifier share."""

    def __init__(self, family: Family | None = None, penalty: Any = None, *, fit_intercept: bool = True) -> None:
        self.family, self.penalty, self.fit_intercept = family, penalty, fit_intercept

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters. With `deep`, an `ElasticNet`'s are among them, as in "penalty__strength"."""
        own = vars(self.penalty) if deep and isinstance(self.penalty, ElasticNet) else {}
        return super().get_params(deep) | {f"penalty__{name}": value for name, value in own.items()}

    def set_params(self, **params: Any) -> Self:
        """Set parameters, an `ElasticNet`'s among them."""
        own = {name.removeprefix("penalty__"): params.pop(name) for name in [*params] if name.startswith("penalty__")}
        super().set_params(**params)
        if own and not isinstance(self.penalty, ElasticNet):
            raise InputError(f"penalty__{next(iter(own))} needs penalty=gj.ElasticNet(...), not {self.penalty!r}.")
        for name in own.keys() - set(names := [field.name for field in fields(ElasticNet)]):
            raise unknown_choice("parameter of ElasticNet", name, names)
        self.penalty = replace(self.penalty, **own) if own else self.penalty
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _design(self, X: Any) -> Any:
        parts = [np.ones((X.shape[0], 1))] * self._has_intercept + [X]
        return sparse.hstack(parts, "csr") if sparse.issparse(X) else np.hstack(parts)

    def _fit(self, family: Family, X: Any, y: Any, sample_weight: Any, rows: dict[str, Any]) -> np.ndarray:
        """Fit, and return the first parameter's intercept and slopes, with a row for each of its elements."""
        weights = None if sample_weight is None else _check_sample_weight(sample_weight, X)
        first = read_known(family, rows["known"])[1]
        self._has_intercept = bool(self.fit_intercept)
        problem, labels = build_problem(family, self._design(X), y, weights, **rows)
        if self._has_intercept and any(each.parameter == 0 for each in problem.traits.absorbed):
            # A vector holds the intercept, as the cuts of an ordinal model do.
            self._has_intercept = False
            problem, labels = build_problem(family, self._design(X), y, weights, **rows)
        columns = self._columns(X.shape[1])
        labels = replace(labels, columns={first: columns})
        penalty = self.penalty
        if isinstance(penalty, ElasticNet) and penalty.factors is not None:
            penalty = replace(penalty, factors=self._factors(penalty.factors, problem, labels, first))
        self.fit_ = fit_problem(family, problem, labels, penalty=penalty)
        # An aliased column has no part in a prediction.
        coef = np.nan_to_num(np.asarray(self.fit_.coef_of(first))).reshape(-1, len(columns))
        return np.pad(coef, ((0, 0), (int(not self._has_intercept), 0)))

    def _columns(self, features: int) -> tuple[str, ...]:
        """The names of the design's columns."""
        if not hasattr(self, "feature_names_in_"):
            return _numbered(self._has_intercept + features)
        intercept = "(Intercept)" if "Intercept" in self.feature_names_in_ else "Intercept"
        return (intercept,) * self._has_intercept + tuple(self.feature_names_in_)

    def _factors(self, given: Any, problem: Problem, labels: Labels, first: str) -> Any:
        """An `ElasticNet`'s factors as `gj.fit` takes them. A feature's serves every element of the first parameter."""
        columns = labels.columns[first]
        features = columns[int(self._has_intercept) :]
        names = labels.coefficient_names(problem.layout)
        by_element = np.reshape(names[problem.layout.span(first)], (-1, len(columns)))
        if isinstance(given, Mapping):
            # A column goes by its name, or by its number.
            places = {name: j for each in (_numbered(len(columns)), columns) for j, name in enumerate(each)}
            factors = {str(name): given[key] for key in given if key in places for name in by_element[:, places[key]]}
            return factors | {key: value for key, value in given.items() if key not in places}
        if np.shape(given) != (len(features),):
            return given
        _warn_of_unused_labels(given, features)
        by_column = np.append([0.0] * self._has_intercept, in_order(given, features, "factors"))
        return {first: np.tile(by_column, len(by_element))}

    def _predict(self, X: Any, kind: str, offset: Any, known: Any) -> np.ndarray:
        check_is_fitted(self)
        rows = _by_row(X, offset, known)
        design = self._design(validate_data(self, X, accept_sparse="csr", reset=False))
        return np.array(self.fit_.predict(design, kind, **rows))


def _numbered(count: int) -> tuple[str, ...]:
    return tuple(f"x{j}" for j in range(count))


def _warn_of_unused_labels(factors: Any, features: Sequence[str]) -> None:
    index = index_of(factors)
    if index is not None and index.inferred_type == "string" and not index.isin(features).any():
        warn(
            "The labels of factors are not names of the features, so they are matched by position. Pass X as a data "
            "frame, which a pipeline does after set_output(transform='pandas'), or give factors as an array.",
            DataWarning,
        )


def _by_row(X: Any, offset: Any, known: Any) -> dict[str, Any]:
    """`offset` and `known` as `gj.fit` takes them. A search splits a data frame with the rows, but not a dict."""
    rows = {"offset": offset, "known": known}
    if isinstance(known, pd.DataFrame):
        rows["known"] = dict(known.items())
    if isinstance(offset, pd.DataFrame) and offset.shape[1] > 1:
        rows["offset"] = dict(offset.items())
    try:
        common_index(X=X, **rows)
    except InputError as mismatch:
        # In scikit-learn, rows go by position.
        warn(f"{mismatch} They are matched by position.", DataWarning)
    return rows


class GLMRegressor(RegressorMixin, _GLM):
    """A regressor that predicts a family's mean.

    Args:
        family: a built-in family or your own. By default the Gaussian.
        penalty: as in `gj.fit`. A search can vary an `ElasticNet`'s fields, as in "penalty__strength", and its
            `factors` are one for each feature, or a series or a dict by the features' names.
        fit_intercept: whether to put a column of ones before the features. Ordinal cuts stand in for it.

    Attributes:
        coef_, intercept_: the first parameter's coefficients, with 0 for an aliased one.
        fit_: the whole `Fit`.

    Examples:
        >>> from glmjax.estimators import GLMRegressor
        >>> GLMRegressor(gj.families.poisson()).fit([[0], [1], [2]], [2, 4, 8]).predict([[3]]).round(6)
        array([16.])
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, known: Any = None) -> Self:
        """Fit the family. `sample_weight`, `offset` and `known` are the `weights`, `offset` and `known` of `gj.fit`."""
        family = families.gaussian() if self.family is None else self.family
        rows = _by_row(X, offset, known)
        X, y = validate_data(self, X, y, accept_sparse="csr", y_numeric=True)
        coef = self._fit(family, X, y, sample_weight, rows)
        coef = coef[0] if len(coef) == 1 else coef
        self.intercept_, self.coef_ = coef.T[0], coef[..., 1:]
        return self

    def predict(self, X: Any, *, offset: Any = None, known: Any = None) -> np.ndarray:
        """The mean response of each row."""
        return self._predict(X, "mean", offset, known)

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, known: Any = None) -> float:
        """The R² of `predict`."""
        return r2_score(y, self.predict(X, offset=offset, known=known), sample_weight=sample_weight)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        low = self.family.support.low if isinstance(self.family, Family) else None
        tags.target_tags.positive_only = isinstance(low, int | float) and low >= 0
        return tags


class GLMClassifier(ClassifierMixin, _GLM):
    """A classifier, by a family for categories, or for two classes by one for a response of 0 or 1.

    Args:
        family: a built-in family or your own. By default the binomial, with the logit link. The order of
            an ordinal family's classes is that of its `categories`, or else of a pandas Categorical, or else sorted.
        penalty, fit_intercept: as for `GLMRegressor`. There is no penalty by default.

    Attributes:
        classes_: the labels, sorted. To a family for 0 or 1, the second is the response 1.
        coef_, intercept_: the first parameter's coefficients, of shapes (1, features) and (1,). A vector has a row
            for each element: for `categorical`, each class against the first.
        fit_: the whole `Fit`.

    Examples:
        >>> from glmjax.estimators import GLMClassifier
        >>> GLMClassifier().fit([[0], [1], [2], [3]], ["no", "yes", "no", "yes"]).predict([[5]]).tolist()
        ['yes']
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, known: Any = None) -> Self:
        """Fit the family. `sample_weight`, `offset` and `known` are the `weights`, `offset` and `known` of `gj.fit`."""
        family = families.binomial() if self.family is None else self.family
        require_family(family)
        rows, given = _by_row(X, offset, known), y
        X, y = validate_data(self, X, y, accept_sparse="csr")
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) == 1:
            raise InputError("A classifier needs at least two classes, and y has 1 class.")
        if takes_categories(family):
            if np.count_nonzero(np.bincount(codes, _check_sample_weight(sample_weight, X))) == 1:
                raise InputError("A classifier needs at least two classes, and only 1 class has any weight.")
            response = _as_categories(family, y, given, self.classes_)
        else:
            _require_binary(family, len(self.classes_), rows["known"])
            response = codes
        coef = self._fit(family, X, response, sample_weight, rows)
        self.intercept_, self.coef_ = coef[:, 0], coef[:, 1:]
        return self

    def predict_proba(self, X: Any, *, offset: Any = None, known: Any = None) -> np.ndarray:
        """The probability of each of `classes_`, of shape (rows, classes)."""
        probabilities = self._predict(X, "probabilities", offset, known)
        record = record_of(self.fit_)
        if probabilities.shape[1] != len(self.classes_):
            raise _not_binary(record.family)
        if (levels := record.metadata.labels.levels) is None:
            return probabilities
        # Codes may stand for the levels.
        places = {level: place for each in (range(len(levels)), levels) for place, level in enumerate(each)}
        return probabilities[:, [places[label] for label in self.classes_.tolist()]]

    def predict(self, X: Any, *, offset: Any = None, known: Any = None) -> np.ndarray:
        """The likeliest class of each row."""
        likeliest = self.predict_proba(X, offset=offset, known=known).argmax(1)
        return self.classes_[likeliest]

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, known: Any = None) -> float:
        """The accuracy of `predict`."""
        return accuracy_score(y, self.predict(X, offset=offset, known=known), sample_weight=sample_weight)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = isinstance(self.family, Family) and takes_categories(self.family)
        return tags


def _require_binary(family: Family, classes: int, known: Any) -> None:
    """Refuse more than two classes, and a family whose response is not 0 or 1 in every row."""
    if classes > 2:
        raise InputError(
            f"Only binary classification is supported by {family.name}, and y has {classes} classes. Use "
            "gj.families.categorical() or ordinal(), or wrap the classifier in OneVsRestClassifier."
        )
    low, high = family.support.ends({**family.arguments, **read_known(family, known)[0]})
    if not (family.support.discrete and np.all(np.asarray(low) == 0) and np.all(np.asarray(high) == 1)):
        raise _not_binary(family)


def _not_binary(family: Family) -> InputError:
    bound = family.support.high
    unless = f" unless {bound!r} is 1 in every row" if isinstance(bound, str) else ""
    return InputError(f"A classifier needs a family for responses of 0 or 1, which {family.name} is not{unless}.")


def _as_categories(family: Family, y: np.ndarray, given: Any, classes: np.ndarray) -> Any:
    """The response of a family for categories, in the order that y was `given` with, if the family has one."""
    wanted = family._levels or (() if family._awaits_categories else family.support.points)
    if wanted and len(wanted) != len(classes):
        raise InputError(f"{family.name} is written for {len(wanted)} categories, but y has {len(classes)} classes.")
    dtype = getattr(given, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype) and not isinstance(family.support, Unordered):
        return pd.Categorical(y, dtype.categories).remove_unused_categories()
    # Numbers are declared as categories, or they would be taken for codes. Text is not, since its order is a guess.
    return pd.Categorical(y) if y.dtype.kind in "biuf" else y
