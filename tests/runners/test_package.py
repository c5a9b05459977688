"""What users and workers install. These tests change their own environment's beam-sketch."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.stager import Stager

import beam_sketch as bs
from tests.runners.checkout import copy_of_checkout
from tests.support import ROOT, entries_of, random_matrix, write_shards

INSTALLED = Path(sysconfig.get_path("purelib"), "beam_sketch")

# -I keeps the checkout, which the launcher imports from, off the worker's path.
LAUNCHER = """
import pathlib, sys
import apache_beam as beam
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.transforms.environments import SubprocessSDKEnvironment
import beam_sketch as bs

def tell_home(_):
    import beam_sketch
    pathlib.Path("home").write_text(beam_sketch.__path__[0])

worker = f"{sys.executable} -I -m apache_beam.runners.worker.sdk_worker_main"
with beam.Pipeline(FnApiRunner(SubprocessSDKEnvironment.from_command_string(worker))) as p:
    sample = bs.SketchMatrix(300, seed=7)
    p | bs.ReadMatrix("in") | sample | bs.WriteSketch("out") | beam.Map(tell_home)
print(bs.__path__[0])
"""


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def install(tmp_path, monkeypatch):
    assert Path(sys.prefix).name == ".venv-package", "Run these with `make test-package`."
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTHONPATH", raising=False)
    pip = (sys.executable, "-m", "pip")

    def install(package):
        run(*pip, "uninstall", "--yes", "beam-sketch")
        run(*pip, "install", "--no-index", "--no-build-isolation", package)
        found = run(sys.executable, "-c", "import beam_sketch; print(beam_sketch.__path__[0])")
        assert found.strip() == str(INSTALLED)

    return install


def check_demo():
    assert "error" in run(Path(sys.executable).with_name("beam-sketch"), "demo")


def test_a_wheel_holds_every_file_and_runs_the_demo(install, tmp_path):
    source = copy_of_checkout(tmp_path / "source")
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir=dist", source)
    install(*tmp_path.glob("dist/*.whl"))
    package = source / "beam_sketch"
    assert not [p for p in package.rglob("*") if not (INSTALLED / p.relative_to(package)).exists()]
    check_demo()


def test_the_last_commit_installs_from_git_and_runs_the_demo(install):
    install(f"git+{ROOT.as_uri()}")
    check_demo()


def test_a_worker_runs_the_transforms_from_the_sdist_that_beam_stages(install, tmp_path):
    source, matrix = copy_of_checkout(tmp_path / "source"), random_matrix()
    options = PipelineOptions([f"--setup_file={source}/setup.py", "--sdk_location=container"])
    (tmp_path / "staged").mkdir()
    Stager.create_job_resources(options, str(tmp_path / "staged"))
    install(*tmp_path.glob("staged/*.tar.gz"))

    write_shards(matrix, tmp_path / "in")
    (source / "launcher.py").write_text(LAUNCHER)
    assert str(source / "beam_sketch") in run(sys.executable, source / "launcher.py")
    assert (tmp_path / "home").read_text() == str(INSTALLED)
    assert entries_of(bs.load("out")) == entries_of(bs.sketch(matrix, 300, seed=7))


def follow_dockerfile(root):
    """Its steps, in this environment and below `root`, without Docker. Gives its variables."""
    text = (ROOT / "Dockerfile").read_text().replace("/opt/", f"{root}/")
    given = {**dict(re.findall(r"^ARG (\w+)=(.*)", text, re.MULTILINE)), "BEAM": beam.__version__}
    given |= {} if os.uname().machine == "x86_64" else {"CPU": "generic"}
    text = re.sub(r"\$\{(\w+)\}", lambda name: given[name[1]], text)
    variables = {**os.environ, "PIP_NO_INDEX": "1", "PIP_NO_BUILD_ISOLATION": "false"}
    for step, *words in filter(None, (shlex.split(line, True) for line in text.splitlines())):
        if step == "ENV":
            variables |= dict(word.split("=") for word in words)
        elif step == "RUN":
            assert words[0] == "python"
            run(sys.executable, *words[1:], env=variables)
        for name in words[:-1] if step == "COPY" else ():
            os.makedirs(words[-1], exist_ok=True)
            if (ROOT / name).is_dir():
                shutil.copytree(ROOT / name, words[-1], dirs_exist_ok=True)
            else:
                shutil.copy(ROOT / name, words[-1])
    return variables


def test_after_the_dockerfiles_steps_a_worker_compiles_nothing(install, tmp_path):
    run(sys.executable, "-m", "pip", "uninstall", "--yes", "beam-sketch")
    variables = follow_dockerfile(tmp_path / "image") | {"NUMBA_DEBUG_CACHE": "1"}
    for path in INSTALLED.rglob("*.py"):  # an image's layers keep only whole seconds
        os.utime(path, (int(path.stat().st_mtime),) * 2)
    write_shards(random_matrix(), tmp_path / "in")
    command = "-m", "beam_sketch", "sketch", "in", "-o", "out", "--samples=300", "--seed=7"
    log = run(sys.executable, *command, env=variables)
    assert f"data loaded from '{tmp_path}/image" in log and "data saved" not in log
    assert entries_of(bs.load("out")) == entries_of(bs.sketch(random_matrix(), 300, seed=7))


@pytest.mark.parametrize(("scheme", "extra"), [("s3", "aws"), ("gs", "gcp")])
def test_a_plain_install_names_the_extra_that_a_store_needs(scheme, extra, cli):
    outcome = cli("info", f"{scheme}://bucket/out")
    assert outcome.status == 1 and f"extra `{extra}`" in outcome.err
