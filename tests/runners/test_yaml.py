"""The Beam YAML provider."""

import json

import numpy as np
import pytest
from apache_beam.yaml import main

import beam_sketch as bs
from tests.runners.checkout import copy_of_checkout
from tests.runners.documented import documented
from tests.support import ROOT, as_table, entries_of, random_matrix, write_shards


def test_the_documented_example(tmp_path, monkeypatch):
    monkeypatch.chdir(copy_of_checkout(tmp_path))
    matrix = random_matrix()
    write_shards(matrix, "counts")
    main.run(documented("python -m apache_beam.yaml.main", "FnApiRunner"))
    positive = as_table(matrix).filter(matrix.data > 0)
    expected = bs.sketch(positive, "20%", method="balanced", seed=7)
    assert entries_of(bs.load(tmp_path / "out")) == entries_of(expected)


def run(*transforms, kind="chain", folder="pipelines", flags=()):
    providers = [{"include": f"{ROOT}/{folder}/provider.yaml"}]
    spec = {"providers": providers, "pipeline": {"type": kind, "transforms": transforms}}
    main.run([f"--yaml_pipeline={json.dumps(spec)}", "--runner=FnApiRunner", *flags])


def step(kind, source=None, **config):
    return {"type": kind, "config": config, **({"input": source} if source else {})}


def lines_in(folder, pattern):
    files = folder.glob(pattern)
    return [json.loads(line) for path in files for line in path.read_text().splitlines()]


def windows(size):
    return {"type": "WindowInto", "windowing": {"type": "fixed", "size": size}}


ROWS = [{"row": "cat", "col": 0, "value": 2.5}, {"row": "dog", "col": 3, "value": -1.0}]
CREATE = {"type": "Create", "config": {"elements": ROWS}}


@pytest.mark.parametrize(
    "folder", ["pipelines", "tests/fixtures/pipelines-e4a0b00", "tests/fixtures/pipelines-8e0f5e7"]
)
def test_rows_go_in_and_come_out_with_a_schema(folder, tmp_path):
    run(
        CREATE,
        {"type": "SketchMatrix", "config": {"samples": 10, "method": "balanced"}},
        {"type": "ToEntries", "config": {"row_type": "str"}},
        {"type": "WriteToJson", "config": {"path": f"{tmp_path}/b.json"}},
        folder=folder,
    )
    lines = [line for path in tmp_path.glob("b.json*") for line in path.read_text().splitlines()]
    assert list(map(json.loads, sorted(lines))) == ROWS


def test_a_bad_option_is_refused_in_our_words():
    with pytest.raises(ValueError, match="samples must be a whole number"):
        run(CREATE, {"type": "SketchMatrix", "config": {"samples": -1}})


def test_a_model_is_fitted_and_new_columns_are_projected(tmp_path):
    matrix, model = abs(random_matrix()), str(tmp_path / "model")
    read = {"type": "ReadMatrix", "config": {"pattern": write_shards(matrix, tmp_path / "in")}}
    run(
        read,
        {"type": "FitComponents", "config": {"rank": 2, "normalize": "log1p", "output": model}},
    )
    write = {"type": "WriteToJson", "config": {"path": f"{tmp_path}/v.json"}}
    run(read, {"type": "Project", "config": {"model": model}}, write)
    lines = [line for path in tmp_path.glob("v.json*") for line in path.read_text().splitlines()]
    found = sorted((line["col"], line["vector"]) for line in map(json.loads, lines))
    expected = bs.pca(matrix, 2, normalize="log1p").column_vectors
    assert np.array([vector for _, vector in found]) == pytest.approx(expected, abs=1e-5)


ERRORS = {"output": "bad"}


def test_lines_are_parsed_and_bad_ones_go_to_yamls_own_transforms(tmp_path):
    (tmp_path / "a.txt").write_text('cat,0,2.5\noops\n{"row": "dog", "col": 3, "value": -1}\n')
    run(
        step("ReadFromText", path=f"{tmp_path}/a.txt"),
        step("ParseEntries", "ReadFromText", ids="text,integer", error_handling=ERRORS),
        step("ToEntries", "ParseEntries", row_type="str"),
        step("WriteToJson", "ToEntries", path=f"{tmp_path}/good.json"),
        step("Filter", "ParseEntries.bad", language="python", keep="line == 1"),
        step("WriteDeadLetters", "Filter", path=f"{tmp_path}/bad"),
        kind="composite",
    )
    assert sorted(lines_in(tmp_path, "good.json*"), key=str) == ROWS
    assert [letter["record"] for letter in lines_in(tmp_path, "bad/*")] == ["oops"]


def test_observations_with_error_handling(tmp_path):
    rows = [{"id": 7, "indices": [0, 2], "values": [1.5, 2.5]}]
    rows += [{"id": 8, "indices": [-1], "values": [1.0]}]
    run(
        step("Create", elements=rows),
        step("FromObservations", "Create", error_handling=ERRORS),
        step("SketchMatrix", "FromObservations", samples=9, method="top", error_handling=ERRORS),
        step("WriteSketch", "SketchMatrix", path=f"{tmp_path}/out"),
        step(
            "WriteDeadLetters", ["FromObservations.bad", "SketchMatrix.bad"], path=f"{tmp_path}/bad"
        ),
        kind="composite",
    )
    assert bs.load(tmp_path / "out").to_scipy().toarray()[:, 7].tolist() == [1.5, 0, 2.5]
    (letter,) = lines_in(tmp_path, "bad/*")
    assert "negative" in letter["reason"]


def test_a_watched_folder_rolls_up(tmp_path):
    (tmp_path / "a.csv").write_text("0,1,2.5\n0,2,nan\n")
    (stop := tmp_path / "stop").touch()
    out = f"{tmp_path}/out"
    watch = {"pattern": f"{tmp_path}/*.csv", "stop_file": str(stop), "output": out}
    run(
        step("WatchMatrix", **watch, error_handling=ERRORS),
        step("WriteDeadLetters", "WatchMatrix.bad", path=f"{tmp_path}/bad"),
        {**windows("60s"), "name": "Minutes", "input": "WatchMatrix"},
        step("SketchMatrix", "Minutes", samples=9, method="balanced"),
        {**windows("3600s"), "name": "Hours", "input": "SketchMatrix"},
        step("MergeSketches", "Hours", samples=9),
        step("WriteSketch", "MergeSketches", path=out),
        kind="composite",
        flags=["--streaming"],
    )
    assert entries_of(bs.merge(out))["value"] == [2.5]
    assert len(lines_in(tmp_path, "bad/*")) == len(lines_in(tmp_path, "out/_files-read/*")) == 1
