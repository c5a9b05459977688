"""`PCA`, against scikit-learn's own checks and transformers."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn import decomposition
from sklearn.base import clone
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import beam_sketch as bs
from tests.components.cells import FIT, NAMES, NEW, no_warnings

# Some lines are empty, and so is a feature that new lines have.
X = FIT.T * (np.arange(56) % 5 > 0)[:, None] * (np.arange(30) != 4)
Y = np.r_[NEW.T, np.zeros((1, 30))]


@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_checks():
    check_estimator(bs.PCA())


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, sparse.csc_array])
def test_it_gives_what_scikit_learns_gives(form):
    with no_warnings():
        ours, theirs = bs.PCA(4).fit(form(X)), decomposition.PCA(4).fit(X)
        assert ours.transform(form(Y)) == pytest.approx(theirs.transform(Y), abs=1e-4)
        assert ours.transform(form(Y[-1:])) == pytest.approx(theirs.transform(Y[-1:]), abs=1e-4)
    for name in ("components_", "mean_", "explained_variance_", "explained_variance_ratio_"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), abs=1e-5)
    back = theirs.inverse_transform(theirs.transform(X))
    assert ours.inverse_transform(ours.transform(X)) == pytest.approx(back, abs=1e-4)


def test_it_normalises_and_scales_as_a_pipeline_of_theirs():
    steps = make_pipeline(TfidfTransformer(), StandardScaler(with_mean=False))
    theirs = decomposition.PCA(3).fit_transform(steps.fit_transform(X).toarray())
    ours = bs.PCA(3, normalize="tfidf", scale=True).fit_transform(sparse.csr_array(X))
    assert ours == pytest.approx(theirs * np.sqrt(55 / 56), abs=1e-4)


def test_frames_clones_and_pickles():
    frame = pd.DataFrame(X, columns=NAMES)
    fitted = clone(bs.PCA(2, keep_rows=NAMES[5:12].tolist())).set_output(transform="pandas")
    found = pickle.loads(pickle.dumps(fitted.fit(frame))).transform(frame)
    assert found.columns.tolist() == ["pca0", "pca1"]
    theirs = decomposition.PCA(2).fit_transform(X[:, 5:12])
    assert found.to_numpy() == pytest.approx(theirs, abs=1e-4)


def test_only_the_estimator_needs_scikit_learn():
    program = (
        "import sys; sys.modules['sklearn'] = None\n"
        "import beam_sketch as bs\n"
        "assert 'PCA' not in bs.__all__ and bs.pca\n"
        "bs.PCA"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "ImportError: beam_sketch.PCA needs scikit-learn" in done.stderr
