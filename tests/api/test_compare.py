import json
import re
import shlex
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

import beam_sketch as bs
from beam_sketch.api import compare
from beam_sketch.api.report.curves import recommend
from beam_sketch.api.report.figure_wording import advice
from tests.measures import dense
from tests.sketching.test_estimate import counts, true_error
from tests.support import as_triples, random_matrix

A = random_matrix()


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name.endswith(("href", "src"))]

    def handle_data(self, data):
        self.text += data


def test_results_are_those_of_the_same_sketches_by_a_dense_svd():
    comparison = bs.compare(A, samples=["20%", 900], methods=["balanced", "l1"], seeds=2, rank=4)
    assert comparison["stats"] == bs.stats(A)
    kinds = {(r["method"], r["shrink"], r["biased"]) for r in comparison["results"]}
    assert kinds == {
        ("balanced", None, False),
        ("balanced", "auto", True),
        ("l1", None, False),
        ("top", None, True),
    }
    assert len(comparison["results"]) == 4 * 2 * 2
    for result in comparison["results"]:
        sketch = bs.sketch(A, result["samples"], method=result["method"], seed=result["seed"])
        B = sketch.to_scipy(shrink=result["shrink"]).toarray()
        expected = dense.measures(A.toarray(), B, 4)
        assert dense.picked(result, expected) == pytest.approx(expected, rel=0.005)


def test_the_page_and_its_command(cli):
    name = "it's <script>$a_b$ & é.csv"
    lines = [f"{col};{row};{value}\n" for row, col, value in as_triples(A)]
    Path(name).write_text("".join(lines + lines[:5]))
    flags = "--transpose", "--delimiter", ";", "--no-header", "--methods", "bernstein"
    sweeping = "--samples", "10%,50%", "--seeds", 2
    status, out, err = cli("compare", name, "-o", "report.html", "--json", *flags, *sweeping)
    assert status == 0 and "8 of 8" in err
    comparison, page = json.loads(out), Page("report.html")
    choice = comparison["recommendation"]
    assert page.tags.count("svg") == 5 and "script" not in page.tags
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert not re.search(r"url\((?!#)|@import", Path("report.html").read_text(encoding="utf-8"))
    assert name in page.text and choice["command"] in page.text and "top (biased)" in page.text

    flags = re.findall(r'<span class="flag">(.*?)<', Path("report.html").read_text("utf-8"))
    assert {"--method bernstein", "--no-header", "--sum-duplicates"} < set(flags)

    assert cli(*shlex.split(choice["command"])[1:], "--seed", 0).status == 0
    info = bs.load("sketch").info
    assert (info["shape"], info["sum_duplicates"]) == (list(A.shape), True)
    same = ("method", "samples", "seed")
    (result,) = (
        r
        for r in comparison["results"] + comparison["search"]
        if all(r[key] == info[key] for key in same)
    )
    assert result["bytes"] == info["parts"][0]["bytes"]


@pytest.mark.parametrize("samples", [["10%", "90%"], ["90%"]])
def test_the_recommended_budget_just_meets_the_error(samples, tmp_path):
    matrix = counts(60, 300)
    page = tmp_path / "r.html"
    comparison = bs.compare(matrix, page, samples=samples, methods="balanced", seeds=2, rank=2)
    choice = comparison["recommendation"]
    sketches = [bs.sketch(matrix, choice["samples"], method="balanced", seed=n) for n in (0, 1)]
    assert 0.18 < max(true_error(matrix, sketch.to_scipy()) for sketch in sketches) <= 0.201
    assert Page(page).text.count("target: 0.2") == 2


def test_top_is_named_with_its_bias_only_where_it_does_better():
    sweeping = {"samples": "2%,20%,60%", "methods": "balanced", "seeds": 1, "rank": 1}
    signed = np.random.default_rng(0).standard_normal((40, 100))
    better, worse = (
        " ".join(advice(bs.compare(one, **sweeping))) for one in (signed, counts(200, 900) + 5)
    )
    assert "top would do better" in better and "always loses the others" in better
    assert "top would do better" not in worse and "Keeping the largest entries" in worse


def test_a_page_for_one_entry(tmp_path):
    comparison = bs.compare(np.array([[1e-300]]), tmp_path / "r.html", methods="top", seeds=1)
    assert comparison["recommendation"]["spectral_error"] == 0
    assert "Use top (biased) with 1 samples" in Page(tmp_path / "r.html").text


def test_the_recommendation_is_unbiased_and_holds_for_every_seed():
    results = [
        {"method": method, "shrink": None, "biased": method == "top", "samples": size}
        | {"bytes": size, "spectral_error": error}
        for method, size, errors in (
            ("top", 1, [0.01]),
            ("l1", 10, [0.1, 0.1, 0.3]),
            ("l2", 20, [0.15, 0.2]),
            ("l1", 30, [0.05]),
        )
        for error in errors
    ]
    met, missed = recommend(results, 0.2), recommend(results, 0.02)
    assert (met["method"], met["samples"], met["meets_error"]) == ("l2", 20, True)
    assert (missed["method"], missed["samples"], missed["meets_error"]) == ("l1", 30, False)


def test_without_matplotlib_the_extra_is_named(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    status, _, err = cli("compare", "a.csv", "-o", "report.html")
    assert status == 1 and "beam-sketch[plot]" in err


def test_too_large_a_matrix_is_refused(monkeypatch):
    monkeypatch.setattr(compare, "MAX_RECORDS", A.nnz - 1)
    with pytest.raises(bs.DataError, match="stats --error"):
        bs.compare(A)
