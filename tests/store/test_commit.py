"""Results of different kinds, and jobs that write one folder at once."""

import itertools
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import apache_beam as beam
import pytest

import beam_sketch as bs
from beam_sketch.files import filesystem
from beam_sketch.store.commit import writing
from beam_sketch.store.manifest import KINDS, MODEL, PROJECTION, SKETCH, read_manifest
from beam_sketch.store.model_folder import commit_vectors, stage_vectors
from beam_sketch.store.sketch_folder import commit_parts, stage_part
from tests import faults
from tests.support import ROOT, files_in, new_pipeline

FIXTURES = ROOT / "tests" / "fixtures"
STORED_MODEL = bs.load_model(FIXTURES / "model-version-1")
STORED_SKETCH = bs.load(FIXTURES / "version-1" / "with-replacement")


def staged(kind, folder, seed=0):
    """Stages a result as a transform's workers do, and gives the function that commits it."""
    folder = str(folder)
    if kind is SKETCH:
        parts = [stage_part(folder, part) for part in faults.two_parts(seed)]
        return lambda: commit_parts(parts, overwrite=True)
    tables = {"columns": STORED_MODEL.columns} | (
        {"rows": STORED_MODEL.rows} if kind is MODEL else {}
    )
    parts = [stage_vectors(folder, axis, 0, table.slice(seed)) for axis, table in tables.items()]
    return lambda: commit_vectors(folder, kind, STORED_MODEL.info, parts, overwrite=True)


def noun(kind):
    return kind.noun


@pytest.mark.parametrize(("held", "new"), list(itertools.permutations(KINDS, 2)), ids=noun)
def test_two_kinds_never_share_a_folder(held, new, tmp_path):
    staged(held, tmp_path)()
    before = files_in(tmp_path)
    with pytest.raises(FileExistsError, match=f"already holds a {held.noun}"):
        staged(new, tmp_path, seed=1)()
    assert files_in(tmp_path) == before
    with pytest.raises(FileNotFoundError, match=f"holds a {held.noun}, and no {new.noun}"):
        read_manifest(str(tmp_path), new)


@pytest.mark.parametrize("kind", [MODEL, PROJECTION], ids=noun)
def test_nor_does_a_sketch_share_the_folder_of_vectors(kind, tmp_path):
    staged(kind, tmp_path / "a")()
    with pytest.raises(FileExistsError, match=f"is a part of the {kind.noun}"):
        STORED_SKETCH.save(tmp_path / "a" / "columns", overwrite=True)
    STORED_SKETCH.save(tmp_path / "b" / "columns")
    with pytest.raises(FileExistsError, match="holds a sketch"):
        staged(kind, tmp_path / "b")()


def test_saving_a_released_model_again_gives_its_manifest(tmp_path):
    STORED_MODEL.save(tmp_path)
    assert files_in(tmp_path) == files_in(FIXTURES / "model-version-1")


@pytest.mark.parametrize("kind", KINDS, ids=noun)
def test_a_commit_that_starts_within_another_waits_for_it(kind, tmp_path, monkeypatch):
    """Else it would delete the parts that the first has moved in, and not yet listed."""
    first, second, move = staged(kind, tmp_path, 1), staged(kind, tmp_path, 2), filesystem.move
    with ThreadPoolExecutor(1) as pool:
        rivals = []

        def move_late(source, target):
            if target.endswith(kind.manifest) and not rivals:
                rivals.append(None)
                rivals[0] = pool.submit(second)
                with pytest.raises(TimeoutError):
                    rivals[0].result(0.2)
            move(source, target)

        monkeypatch.setattr(filesystem, "move", move_late)
        manifest = first()
        with pytest.raises(bs.DataError, match="No other job may write"):
            rivals[0].result()
    assert set(files_in(tmp_path)) == {kind.manifest, *(part["name"] for part in manifest["parts"])}


@pytest.fixture
def other_job(tmp_path):
    """A process that has claimed `out`, and staged a part."""
    program = (
        "import sys\n"
        "from beam_sketch.store import commit, manifest\n"
        "with commit.writing(sys.argv[1], manifest.SKETCH, False):\n"
        "    commit.stage(sys.argv[1], 'part-00007', b'half of a job')\n"
        "    print(flush=True)\n"
        "    input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program, tmp_path / "out"], **pipes) as job:
        assert job.stdout.readline()
        yield job
        job.kill()


def test_a_second_job_is_refused_until_the_first_is_killed(other_job, tmp_path, cli):
    out = tmp_path / "out"
    (tmp_path / "link").symlink_to(out)
    (tmp_path / "m.csv").write_text("row,col,value\n0,0,1\n1,1,2\n")
    shutil.copytree(FIXTURES / "model-version-1", tmp_path / "model")
    before = files_in(out)
    for words in (
        ("sketch", tmp_path / "m.csv", "--samples=2"),
        ("merge", FIXTURES / "version-2" / "compact"),
        ("pca", tmp_path / "m.csv"),
        ("project", tmp_path / "m.csv", "--model", tmp_path / "model"),
    ):
        done = cli(*words, "-o", tmp_path / "link", "--overwrite")
        assert done.status == 1 and "another job is writing to" in done.err
    for write in (
        lambda: STORED_SKETCH.save(out, overwrite=True),
        lambda: STORED_MODEL.save(out, overwrite=True),
        lambda: new_pipeline() | beam.Create(faults.two_parts(1)) | bs.WriteSketch(out),
        lambda: new_pipeline() | beam.Create([(0, 0, 1.0)]) | bs.FitComponents(output=out),
    ):
        with pytest.raises(FileExistsError, match="another job is writing to"):
            write()
    assert files_in(out) == before != {}

    other_job.kill()
    other_job.wait()
    STORED_MODEL.save(out)
    assert files_in(out) == files_in(FIXTURES / "model-version-1")


def test_a_thread_is_another_job_and_a_failed_job_leaves_no_folder(tmp_path):
    out = tmp_path / "new" / "out"
    with writing(str(out), SKETCH, False), ThreadPoolExecutor(1) as pool:
        staged(SKETCH, out)
        with pytest.raises(FileExistsError, match="another job"):
            pool.submit(STORED_SKETCH.save, out).result()
    assert list(tmp_path.iterdir()) == []
