"""Runs the examples of each page, in order, in a folder with a small matrix in it.

`python` blocks run whole, and `sh` blocks line by line. The `make` targets are what CI itself runs,
and `console` blocks, which need a cluster, are in tests/runners.
"""

import doctest
import gzip
import inspect
import re
import shlex

import numpy as np
import pytest
import scipy.io
from scipy import sparse

import beam_sketch
from tests.support import ROOT, write_shards

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def examples(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.M)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.name
)
def test_the_examples_run(page, cli):
    rng = np.random.default_rng(0)
    counts = sparse.coo_array(
        rng.poisson(rng.gamma(1, size=(60, 3)) @ rng.gamma(0.5, size=(3, 300)))
    )
    write_shards(counts, "counts")
    with gzip.open("counts.mtx.gz", "wb") as file:
        scipy.io.mmwrite(file, counts)
    with open("articles.txt", "w") as file:
        for number, column in enumerate(counts.toarray().T):
            print(
                f"article {number}\t",
                *(f"word{n}" for n in np.repeat(range(60), column)),
                file=file,
            )
    targets = re.findall(
        r"[\w-]+", " ".join(re.findall(r"^([\w -]+):", (ROOT / "Makefile").read_text(), re.M))
    )
    names = {"__name__": "example"}
    for language, text in examples(page):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
            continue
        for line in text.replace("\\\n", " ").splitlines():
            program, *words = shlex.split(line, comments=True) or [None]
            if program == "make":
                assert words[0] in targets
            elif program is not None:
                assert program == "beam-sketch", f"nothing runs {line!r}"
                done = cli(*words)
                assert done.status == 0, done.err


@pytest.mark.parametrize("name", beam_sketch.__all__)
def test_each_public_name_is_in_the_reference_with_examples_that_run(name, tmp_path, monkeypatch):
    from apache_beam import CombineFn, PTransform

    monkeypatch.chdir(tmp_path)
    public = getattr(beam_sketch, name)
    assert public.__doc__
    assert f"::: beam_sketch.{name}\n" in (ROOT / "docs" / "reference.md").read_text("utf-8")
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for example in doctest.DocTestFinder().find(public, name, globs={"__name__": "example"}):
        runner.run(example)
    assert not runner.failures
    if not inspect.isclass(public) or issubclass(public, PTransform | CombineFn):
        assert runner.tries, "each transform and function has an example"


@each_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)", page.read_text("utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings
            ]
