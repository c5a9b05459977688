"""`PCA`: the components as a scikit-learn estimator, with observations as lines."""

from __future__ import annotations

import warnings
from typing import Any, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from scipy import sparse

from beam_sketch.api.pca import fit
from beam_sketch.components.matching import numbers_of
from beam_sketch.components.model import basis_of
from beam_sketch.components.options import DEFAULT_RANK, FitOptions
from beam_sketch.components.preparation import Preparation, RowList
from beam_sketch.core.blocks import BLOCK_ENTRIES, Block
from beam_sketch.core.errors import check_count
from beam_sketch.core.name_lists import LoadedNames
from beam_sketch.core.normalizations import Normalization
from beam_sketch.inputs.memory import NamedMatrix
from beam_sketch.passes.columns.panels import panel_of

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "beam_sketch.PCA needs scikit-learn 1.6 or later: pip install 'beam-sketch[sklearn]'. "
        "The function beam_sketch.pca does not."
    ) from error

_FLOATS = [np.float64, np.float32]


class PCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Principal components as a scikit-learn transformer, for dense or sparse input.

    As in scikit-learn, each line of X is an observation, even if it is empty. So the "rows" of the
    options, which are those of `pca`, are the features: the columns of X.

    Examples:
        >>> from beam_sketch import PCA
        >>> PCA(1).fit_transform([[0, 0], [3, 4], [6, 8]]).round(3).tolist()
        [[-5.0], [0.0], [5.0]]

    Args:
        n_components: there are fewer, with a warning, if X has no more variance.
        center: subtract each feature's mean. Without it, this is a truncated SVD.
        normalize: "log1p", "lognorm" or "tfidf", of each observation.
        min_columns: keep the features that occur in at least this many observations.
        top_rows: then keep this many of the most variable.
        keep_rows: then keep those of these positions, or names if X is a frame.
        scale: give each feature unit variance, without making X dense.
        clip: bound the scaled values, in standard deviations.
        passes: the most passes over X.
        random_state: of the solver's start. None is the start of seed 0.

    Attributes:
        components_: a line for each component, with zeros for features that are empty or left out.
        explained_variance_, explained_variance_ratio_, singular_values_: largest first.
        mean_: of each normalised feature, or 0 where it is left out or not centred.
        scale_: what each feature is divided by.
        n_components_, n_features_in_, feature_names_in_: as in scikit-learn.
        model_: the `Model`, to save or to give to `Project`.
    """

    def __init__(
        self,
        n_components: int = DEFAULT_RANK,
        *,
        center: bool = True,
        normalize: Normalization | None = None,
        min_columns: int | None = None,
        top_rows: int | None = None,
        keep_rows: RowList | None = None,
        scale: bool = False,
        clip: float | None = None,
        passes: int | None = None,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.n_components = n_components
        self.center = center
        self.normalize = normalize
        self.min_columns = min_columns
        self.top_rows = top_rows
        self.keep_rows = keep_rows
        self.scale = scale
        self.clip = clip
        self.passes = passes
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def fit(self, X: Any, y: object = None) -> Self:
        """Finds the components of X, an array or frame with a line for each observation."""
        seed = self.random_state
        seed = seed.randint(2**31 - 1) if isinstance(seed, np.random.RandomState) else seed
        rank = check_count("n_components", self.n_components)
        options = FitOptions.checked(rank, self.center, self.normalize, self.passes, seed)
        picks = self.min_columns, self.top_rows, self.keep_rows
        preparation = Preparation.checked(True, *picks, self.scale, self.clip)
        least = 2 if self.center else 1
        X = validate_data(self, X, accept_sparse="csr", dtype=_FLOATS, ensure_min_samples=least)
        names = getattr(self, "feature_names_in_", None)
        features = None if names is None else LoadedNames(pa.array(names, pa.string()))
        self.model_, said = fit(NamedMatrix(X.T, (features, None)), options, preparation)
        for message in said:
            warnings.warn(message, stacklevel=2)

        model, kept = self.model_, self.model_.rows["row"].to_numpy()
        self.n_components_ = self._n_features_out = model.info["rank"]
        self.components_ = np.zeros((self.n_components_, X.shape[1]), X.dtype)
        self.components_[:, kept] = model.row_vectors.T
        self.mean_, self.scale_ = np.zeros(X.shape[1]), np.ones(X.shape[1])
        self.mean_[kept] = numbers_of(model.rows, "mean")
        self.scale_[kept] = numbers_of(model.rows, "scale") if self.scale else 1
        self.singular_values_ = model.singular_values
        self.explained_variance_ = model.explained_variance
        self.explained_variance_ratio_ = model.explained_variance_ratio
        return self

    def transform(self, X: Any) -> NDArray[np.floating]:
        """A vector for each line of X, which is normalised and scaled as in the fit."""
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", dtype=_FLOATS, reset=False)
        basis = basis_of(self.model_)
        vectors = np.tile(-basis.offset.astype(X.dtype), (X.shape[0], 1))
        step = max(BLOCK_ENTRIES * X.shape[0] // max(X.size, 1), 1)
        for start in range(0, X.shape[0], step):
            some = sparse.coo_array(X[start : start + step])
            ids = some.col.astype(np.int64), some.row.astype(np.int64) + start
            panel = panel_of(Block(*ids, some.data.astype(np.float64)))[0].without_zeros()
            vectors[panel.columns] = basis.project(basis.normalized(panel))[0]
        return vectors

    def inverse_transform(self, X: Any) -> NDArray[np.floating]:
        """The observations that these vectors stand for: unscaled, but still normalised."""
        check_is_fitted(self)
        return check_array(X, dtype=_FLOATS) @ self.components_ * self.scale_ + self.mean_
