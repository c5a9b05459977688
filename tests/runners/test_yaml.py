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


def run(*transforms):
    providers = [{"include": f"{ROOT}/pipelines/provider.yaml"}]
    spec = {"providers": providers, "pipeline": {"type": "chain", "transforms": transforms}}
    main.run([f"--yaml_pipeline={json.dumps(spec)}", "--runner=FnApiRunner"])


ROWS = [{"row": "cat", "col": 0, "value": 2.5}, {"row": "dog", "col": 3, "value": -1.0}]
CREATE = {"type": "Create", "config": {"elements": ROWS}}


def test_rows_go_in_and_come_out_with_a_schema(tmp_path):
    run(
        CREATE,
        {"type": "SketchMatrix", "config": {"samples": 10, "method": "balanced"}},
        {"type": "ToEntries", "config": {"row_type": "str"}},
        {"type": "WriteToJson", "config": {"path": f"{tmp_path}/b.json"}},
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
