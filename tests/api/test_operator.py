"""A sketch in the place of a matrix, and the functions on paths and with progress."""

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator, lsqr, svds

import beam_sketch as bs
from tests.sketching.test_estimate import counts
from tests.support import entries_of, random_matrix, write_shards

SKETCH = bs.sketch(counts(40, 70), 900, method="balanced", seed=0)
B = SKETCH.to_scipy().toarray()


def test_it_multiplies_from_either_side():
    x, y = np.arange(70.0), np.arange(120.0).reshape(3, 40)
    np.testing.assert_allclose(SKETCH @ x, B @ x)
    np.testing.assert_allclose(y @ SKETCH, y @ B)
    np.testing.assert_allclose(SKETCH.T @ y.T, B.T @ y.T)
    np.testing.assert_allclose((SKETCH @ SKETCH.T).toarray(), B @ B.T)
    np.testing.assert_allclose((SKETCH.T @ SKETCH).toarray(), B.T @ B)


def test_scipys_solvers_take_it():
    operator = aslinearoperator(SKETCH)
    np.testing.assert_allclose(operator @ np.eye(70), B)
    np.testing.assert_allclose(operator.H @ np.eye(40), B.T)
    top = svds(SKETCH, 1, v0=np.ones(40), return_singular_vectors=False)
    assert top[0] == pytest.approx(np.linalg.norm(B, 2))
    x = lsqr(SKETCH, np.ones(40), atol=1e-12, btol=1e-12, iter_lim=1000)[0]
    np.testing.assert_allclose(x, np.linalg.pinv(B) @ np.ones(40), atol=1e-6)


def test_the_repr_shows_the_error():
    assert f"error about {SKETCH.estimated_error:.2g}>" in repr(SKETCH)
    assert "error" not in repr(bs.sketch(B, 5, method="top"))


def test_sketch_takes_paths_and_their_options(tmp_path):
    matrix = random_matrix()
    write_shards(matrix, tmp_path / "in")
    sketch = bs.sketch(tmp_path / "in", 100, seed=7, transpose=True)
    assert entries_of(sketch) == entries_of(bs.sketch(matrix.T, 100, seed=7))
    sketch.save(tmp_path / "out")
    assert entries_of(bs.merge([sketch]))["value"] == entries_of(bs.load(tmp_path / "out"))["value"]
    with pytest.raises(bs.DataError, match="missing"):
        bs.sketch(str(tmp_path / "missing.csv"), 100)
    with pytest.raises(bs.OptionError, match="pass its path"):
        bs.sketch(matrix, 100, beam_flags=["--runner=FnApiRunner"])


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda **more: bs.sketch(B, 9, **more), "sampling"),
        (lambda **more: bs.pca(B, 2, **more), "reading"),
        (lambda **more: bs.stats(B, **more), "reading"),
        (lambda **more: bs.evaluate(counts(40, 70), SKETCH, rank=1, **more), "reading"),
    ],
)
def test_progress_shows_when_asked_for(call, name, capsys):
    call()
    assert capsys.readouterr().err == ""
    call(progress=True)
    assert name in capsys.readouterr().err
