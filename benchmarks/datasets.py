"""The matrices that accuracy is measured on, raw, with attributes as rows.

None is part of this repository. docs/accuracy.md credits their authors.
"""

import gzip
from pathlib import Path

import numpy as np
from scipy import sparse

from beam_sketch.core.blocks import concatenate
from beam_sketch.inputs.split_planning import plan_splits
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.measures.synthetic import synthetic_ratings

NAMES = ("kos", "visium_mouse", "bcsstk13", "agaricus", "fashion_mnist", "synthetic")

_DATA = Path(__file__).resolve().parent.parent.parent / "shared" / "data"
_FILES = {
    "kos": _DATA / "docword.kos.txt.gz",
    "visium_mouse": _DATA / "visium_mouse.mtx.gz",
    "bcsstk13": _DATA / "bcsstk13.mtx",
    "agaricus": _DATA / "agaricus.svm",
    "fashion_mnist": Path("/usr/share/datasets/fashion-mnist/train-images-idx3-ubyte.gz"),
}
_IDX_HEADER_BYTES = 16
_PIXELS = 28 * 28


def load(name: str, *, images: int = 5000) -> sparse.csr_array:
    """One of `NAMES`. `images` is how many of Fashion-MNIST's 60,000 to take, from the first."""
    if name not in NAMES:
        raise ValueError(f"unknown data set {name!r}. Choose from {', '.join(NAMES)}.")
    if name == "synthetic":
        return synthetic_ratings()
    path = _FILES[name]
    is_images = name == "fashion_mnist"
    if not path.is_file():
        mend = "Install Debian's dataset-fashion-mnist" if is_images else "Put a copy there"
        raise FileNotFoundError(f"{name} needs {path}. {mend}; docs/accuracy.md names the source.")
    return _read_images(path, images) if is_images else _read_matrix(path)


def _read_matrix(path: Path) -> sparse.csr_array:
    splits = plan_splits([str(path)], ReadOptions())
    block = concatenate([block for split in splits for block in split.blocks()])
    shape = max(block.shape[0], block.row.max() + 1), max(block.shape[1], block.col.max() + 1)
    matrix = sparse.csr_array((block.value, (block.row, block.col)), shape=shape)
    matrix.eliminate_zeros()
    return matrix


def _read_images(path: Path, images: int) -> sparse.csr_array:
    with gzip.open(path) as file:
        data = file.read(_IDX_HEADER_BYTES + images * _PIXELS)
    pixels = np.frombuffer(data, np.uint8, offset=_IDX_HEADER_BYTES).reshape(-1, _PIXELS)
    return sparse.csr_array(pixels.T).astype(np.float64)
