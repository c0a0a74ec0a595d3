"""Any family as a scikit-learn estimator, for pipelines and searches. This module needs scikit-learn."""

from dataclasses import fields, replace
from typing import Any, Self

import numpy as np

from glmjax import families
from glmjax.errors import InputError, import_extra, unknown_choice
from glmjax.fitting.single import fit
from glmjax.likelihood.family import Family
from glmjax.model.inputs.building import read_known, require_family
from glmjax.penalties.elastic_net import ElasticNet

import_extra("sklearn", "sklearn")

from scipy import sparse  # noqa: E402
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin  # noqa: E402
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

    def _fit(self, family: Family, X: Any, y: Any, sample_weight: Any, offset: Any, known: Any) -> Self:
        require_family(family)
        self._has_intercept, penalty = bool(self.fit_intercept), self.penalty
        factors: Any = getattr(penalty, "factors", None)
        if self._has_intercept and np.shape(factors) == X.shape[1:]:
            penalty = replace(penalty, factors=np.append(0.0, factors))
        weights = None if sample_weight is None else _check_sample_weight(sample_weight, X)
        self.fit_ = fit(family, self._design(X), y, weights=weights, offset=offset, known=known, penalty=penalty)
        # An aliased column has no part in a prediction.
        coef = np.nan_to_num(np.asarray(self.fit_.coef_of(read_known(family, known)[1])))
        self.intercept_: Any = coef[0] if self._has_intercept else 0.0
        self.coef_ = coef[int(self._has_intercept) :]
        return self

    def _predict(self, X: Any, kind: str, offset: Any, known: Any) -> np.ndarray:
        check_is_fitted(self)
        design = self._design(validate_data(self, X, accept_sparse="csr", reset=False))
        return np.array(self.fit_.predict(design, kind, offset=offset, known=known))


class GLMRegressor(RegressorMixin, _GLM):
    """A regressor that predicts a family's mean.

    Args:
        family: a built-in family or your own. By default the Gaussian.
        penalty: as in `gj.fit`. A search can vary an `ElasticNet`'s fields, as in "penalty__strength", and its
            `factors` are one for each feature.
        fit_intercept: whether to put a column of ones before the features.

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
        X, y = validate_data(self, X, y, accept_sparse="csr", y_numeric=True)
        return self._fit(
            families.gaussian() if self.family is None else self.family, X, y, sample_weight, offset, known
        )

    def predict(self, X: Any, *, offset: Any = None, known: Any = None) -> np.ndarray:
        """The mean response of each row."""
        return self._predict(X, "mean", offset, known)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        low = self.family.support.low if isinstance(self.family, Family) else None
        tags.target_tags.positive_only = isinstance(low, int | float) and low >= 0
        return tags


class GLMClassifier(ClassifierMixin, _GLM):
    """A classifier of two classes, by a family for a response of 0 or 1. For more, wrap it in `OneVsRestClassifier`.

    Args:
        family: a built-in family or your own. By default the binomial, with the logit link.
        penalty, fit_intercept: as for `GLMRegressor`. There is no penalty by default.

    Attributes:
        classes_: the two labels, sorted. The second is the response 1.
        coef_, intercept_: the first parameter's coefficients, of shapes (1, features) and (1,).
        fit_: the whole `Fit`.

    Examples:
        >>> from glmjax.estimators import GLMClassifier
        >>> GLMClassifier().fit([[0], [1], [2], [3]], ["no", "yes", "no", "yes"]).predict([[5]]).tolist()
        ['yes']
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, known: Any = None) -> Self:
        """Fit the family. `sample_weight`, `offset` and `known` are the `weights`, `offset` and `known` of `gj.fit`."""
        X, y = validate_data(self, X, y, accept_sparse="csr")
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if (count := len(self.classes_)) != 2:
            mend = "1 class" if count == 1 else f"{count} classes. Wrap the classifier in OneVsRestClassifier"
            raise InputError(f"Only binary classification is supported, and y has {mend}.")
        family = families.binomial() if self.family is None else self.family
        require_family(family)
        if not (family.support.discrete and (family.support.high == 1 or isinstance(family.support.high, str))):
            raise InputError(f"A classifier needs a family for responses of 0 or 1, which {family.name} is not.")
        self._fit(family, X, codes, sample_weight, offset, known)
        self.coef_, self.intercept_ = self.coef_[None], np.atleast_1d(self.intercept_)
        return self

    def predict_proba(self, X: Any, *, offset: Any = None, known: Any = None) -> np.ndarray:
        """The probability of each class, of shape (rows, 2)."""
        second = self._predict(X, "mean", offset, known)
        return np.column_stack([1 - second, second])

    def predict(self, X: Any, *, offset: Any = None, known: Any = None) -> np.ndarray:
        """The likelier class of each row."""
        likelier = self.predict_proba(X, offset=offset, known=known).argmax(1)
        return self.classes_[likelier]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags
