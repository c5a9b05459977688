"""The Beam YAML provider."""

import json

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
