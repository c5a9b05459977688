"""`export`: from a sketch, a model or a projection to one file."""

from __future__ import annotations

import os
import warnings
from dataclasses import dataclass, replace

from beam_sketch.api.exports import h5ad, overwriting, sketch_files
from beam_sketch.api.exports.h5ad import Embedding
from beam_sketch.api.exports.h5ad_copy import write_copy
from beam_sketch.api.exports.sketch_files import Shrink
from beam_sketch.api.sketch_result import Sketch, load
from beam_sketch.components.model import Model, open_model
from beam_sketch.core.errors import DataError, OptionError, OutputExistsError
from beam_sketch.files import filesystem
from beam_sketch.store.manifest import MODEL, PROJECTION, kind_in, read_manifest

FilePath = str | os.PathLike[str]


@dataclass(frozen=True)
class Export:
    """An export whose options and target are checked. It has a sketch, an embedding or both."""

    path: str
    sketch: Sketch | None
    embedding: Embedding | None
    shrink: Shrink
    copy_of: str | None

    @property
    def paths(self) -> list[str]:
        names = () if self.sketch is None else sketch_files.label_files(self.sketch, self.path)
        return [self.path, *names]

    def write(self) -> list[str]:
        """Gives what to warn of."""
        if self.sketch is not None and self.embedding is None:
            sketch_files.write(self.sketch, self.path, self.shrink)
            return []
        with filesystem.replacing(self.path, tidy=True) as file:
            if self.copy_of is not None and self.embedding is not None:
                return write_copy(file, self.copy_of, self.embedding)
            h5ad.write_h5ad(self.sketch, self.shrink, file, self.embedding)
        return []


def _local_or_remote(path: FilePath) -> str:
    """As it was typed, for messages, unless it needs expanding."""
    path = os.fspath(path)
    return filesystem.absolute(path) if path.startswith(("~", "file://")) else path


def _embedding_of(model: Model | FilePath) -> Embedding:
    if isinstance(model, Model):
        return Embedding(model.info, None, model)
    opened = open_model(folder := _local_or_remote(model))
    return Embedding(opened.info, folder, opened)


def _opened(
    source: Sketch | Model | FilePath, model: Model | FilePath | None
) -> tuple[Sketch | None, Embedding | None]:
    given = None if model is None else _embedding_of(model)
    if isinstance(source, Sketch):
        return source, given
    if not isinstance(source, Model):
        source = _local_or_remote(source)
        if (kind := kind_in(source)) is PROJECTION:
            info = read_manifest(source, PROJECTION)
            # A model that was never stored has no checksum.
            if given and given.info.get("checksum", info["model"]) != info["model"]:
                raise DataError(f"{source} was projected with another model. Give that one.")
            return None, Embedding(info, source, given.model if given else None)
        if kind is not MODEL:
            return load(source), given
    if given:
        raise OptionError("what is exported is a model already. Leave out --model.")
    return None, _embedding_of(source)


def plan_export(
    source: Sketch | Model | FilePath,
    path: FilePath,
    *,
    model: Model | FilePath | None = None,
    shrink: Shrink = None,
    copy_of: FilePath | None = None,
    overwrite: bool = False,
) -> Export:
    """Takes the arguments of `export`, and writes nothing."""
    path = _local_or_remote(path)
    suffix = sketch_files.export_suffix(path)
    overwriting.refuse_a_part(path)
    sketch, embedding = _opened(source, model)
    if embedding and suffix != ".h5ad":
        raise OptionError(
            "vectors are exported as .h5ad alone. Their rows/ and columns/ are Parquet as they are."
        )
    if sketch is None and shrink is not None:
        raise OptionError("only a sketch can be shrunk. Leave out --shrink.")
    if sketch is not None and copy_of is not None:
        raise OptionError(
            "a copy keeps its own X, so it has no place for a sketch. Export the model's folder, "
            "or leave out --copy-of."
        )
    original = None if copy_of is None else _local_or_remote(copy_of)
    planned = Export(path, sketch, embedding, shrink, original)
    for target in filter(filesystem.is_file, planned.paths):
        is_input = _is_input(planned, target)
        if not overwrite:
            _refuse_to_replace(planned, target, is_input)
        elif is_input and sketch is None and original is None:
            # Nobody means to trade their counts for the vectors of those counts.
            planned = replace(planned, copy_of=path)
    return planned


def _is_input(planned: Export, target: str) -> bool:
    sketch, embedding = planned.sketch, planned.embedding
    results = [] if sketch is None else [(sketch.info, sketch._folder)]
    if embedding is not None:
        results.append((embedding.info, embedding.folder))
        results += [] if embedding.model is None else [(embedding.model.info, None)]

    def is_export() -> bool:
        if sketch is not None and embedding is None:
            return sketch_files.is_written(sketch, planned.path, planned.shrink, target)
        # A copy may be the input that has gained its vectors, unless the input is elsewhere.
        original = planned.copy_of
        return (
            original is not None
            and overwriting.has_input_size(original, results[0][0])
            and not overwriting.has_input_size(target, results[0][0])
            and h5ad.is_own(target, original)
        )

    return any(overwriting.is_input(target, info, folder, is_export) for info, folder in results)


def _refuse_to_replace(planned: Export, target: str, is_input: bool) -> None:
    adds = planned.sketch is None
    if is_input:
        problem = "is the input, or has its name or size"
    elif target.lower().endswith(".h5ad") and not h5ad.is_own(target, planned.copy_of):
        problem = "holds what no such export wrote"
    else:
        return
    copy = f", with --copy-of {target} to get all of it and the vectors"
    effect = "add the vectors to it" if adds and is_input and not planned.copy_of else "replace it"
    raise OutputExistsError(
        f"{target} {problem}, so it stays as it is. Export to another name"
        f"{copy if adds and not planned.copy_of else ''}. Or {effect} with --overwrite "
        "(overwrite=True)."
    )


def export(
    source: Sketch | Model | FilePath,
    path: FilePath,
    *,
    model: Model | FilePath | None = None,
    shrink: Shrink = None,
    copy_of: FilePath | None = None,
    overwrite: bool = False,
) -> None:
    """Writes a sketch, a model or the output of `project` as one file that other tools open.

    The file appears only once it is whole.

    >>> import beam_sketch as bs
    >>> from scipy import sparse
    >>> bs.export(bs.sketch([[1.0, 0], [0, 2]], 2, method="top"), "b.npz")
    >>> sparse.load_npz("b.npz").toarray().tolist()
    [[1.0, 0.0], [0.0, 2.0]]

    Args:
        source: a `Sketch`, a `Model`, or the folder of either or of a projection.
        path: its ending gives the format: `.npz`, `.mtx`, `.csv`, `.parquet` or `.h5ad`. Vectors go
            to `.h5ad` alone, as `X_pca`.
        model: beside a sketch, it adds its vectors. Beside a projection, it adds its loadings and
            variances.
        shrink: as for `Sketch.to_scipy`.
        copy_of: an `.h5ad` of the same cells. The export is then a copy of all of it, with the
            vectors added.
        overwrite: replace the input, or an `.h5ad` that no export wrote. Vectors alone are added
            to their input, which keeps all else.

    Raises:
        DataError: the file needs `overwrite`, or the vectors are not of the cells in `copy_of`.
    """
    planned = plan_export(
        source, path, model=model, shrink=shrink, copy_of=copy_of, overwrite=overwrite
    )
    for message in planned.write():
        warnings.warn(message, stacklevel=2)
