"""New input is read as the model's was, and its rows are matched with the model's."""

import warnings

import apache_beam as beam
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms.window import FixedWindows, TimestampedValue
from sklearn.datasets import dump_svmlight_file

import beam_sketch as bs
from beam_sketch.core.blocks import Source
from beam_sketch.inputs.split_planning import find_files
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.transforms.watch_matrix import read_whole_file
from tests.components.cells import (
    FIT,
    IDS,
    NAMES,
    NEW,
    SHUFFLED,
    annotated,
    expected,
    h5ad,
    lognorm,
    long_table,
    tenx,
    vectors,
)
from tests.support import collect

pytestmark = pytest.mark.filterwarnings("error::UserWarning:tests")
RIGHT = pytest.approx(expected(), abs=1e-4)
RIGHT_LOGS = pytest.approx(expected(lognorm(FIT), lognorm(NEW)), abs=1e-4)
BY_USER = ["user", "item", "plays"]


@pytest.fixture(autouse=True)
def _in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def csv(name, frame, **options):
    frame.to_csv(name, **{"index": False, **options})
    return name


def parquet(name, frame):
    frame.to_parquet(name)
    return name


def npy(name, array):
    np.save(name, array)
    return name


def frame(counts, names=NAMES):
    return pd.DataFrame(counts, names, [f"cell{j:02}" for j in range(counts.shape[1])])


def as_first_release(model):
    """It kept neither the options nor the rows' stable ids."""
    stored = {key: value for key, value in model.info["input"].items() if key != "options"}
    rows = model.rows.select([name for name in model.rows.column_names if name != "identifier"])
    return bs.Model({**model.info, "input": stored}, rows, None)


def projected(model, read):
    rows = collect(lambda p: p | read | bs.Project(model))
    return np.array([row.vector for row in sorted(rows, key=lambda row: row.col)])


NAMED_FORMS = {
    "10x": lambda name, counts, at: tenx(name, counts[at], NAMES[at], IDS[at]),
    "h5ad": lambda name, counts, at: h5ad(f"{name}.h5ad", counts[at], NAMES[at]),
    "AnnData": lambda name, counts, at: annotated(counts[at], NAMES[at]),
    "frame": lambda name, counts, at: frame(counts[at], NAMES[at]),
    "text ids": lambda name, counts, at: csv(f"{name}.csv", long_table(counts[at], NAMES[at])),
}


@pytest.mark.parametrize("new", NAMED_FORMS)
@pytest.mark.parametrize("fit", NAMED_FORMS)
def test_names_match_wherever_they_come_from(fit, new):
    model = bs.pca(NAMED_FORMS[fit]("fit", FIT, slice(None)), 3, normalize="lognorm")
    assert vectors(model.transform(NAMED_FORMS[new]("new", NEW, SHUFFLED))) == RIGHT_LOGS


@pytest.mark.parametrize("symbols", ["renamed", "repeated", "swapped"])
def test_stable_ids_come_before_names(symbols):
    fitted, new = NAMES.copy(), NAMES.copy()
    if symbols == "repeated":
        fitted[:9] = new[:9] = "gene"
    else:
        new[:10] = new[:10] + "L" if symbols == "renamed" else new[9::-1].copy()
    bs.pca(tenx("fit", FIT, fitted), 3).save("model")
    model, at = bs.load_model("model"), SHUFFLED
    for given in (
        tenx("new", NEW[at], new[at], IDS[at]),
        h5ad("new.h5ad", NEW[at], [f"{n}-{i}" for i, n in enumerate(new[at])], gene_ids=IDS[at]),
        annotated(NEW[at], IDS[at]),
        long_table(NEW, IDS),
    ):
        assert vectors(model.transform(given)) == RIGHT


def test_names_serve_where_the_ids_are_of_another_scheme():
    versioned = np.r_[IDS[:2], IDS[2:] + ".7"][SHUFFLED]
    new = tenx("new", NEW[SHUFFLED], NAMES[SHUFFLED], versioned)
    assert vectors(bs.pca(tenx("fit", FIT), 3).transform(new)) == RIGHT


def test_repeated_names_alone_are_warned_of_unless_the_lists_are_the_same():
    names = np.r_[["gene", "gene"], NAMES[2:]]
    model = bs.pca(frame(FIT, names), 3)
    assert vectors(model.transform(frame(NEW, names))) == RIGHT
    with pytest.warns(UserWarning, match="2 of the model's rows share their name"):
        model.transform(frame(NEW[::-1], names[::-1]))


def test_a_missing_name_costs_only_its_own_row():
    names = np.r_[[None], NAMES[1:]]
    model = bs.pca(frame(FIT, names), 3)
    assert vectors(model.transform(frame(NEW, names))) == RIGHT
    with pytest.warns(UserWarning) as said:
        found = model.transform(frame(NEW[SHUFFLED], names[SHUFFLED]))
    assert "lacks 1 of the model's 30 rows" in str(said[0].message)
    assert vectors(found) == pytest.approx(expected(new=NEW * (np.arange(30) > 0)[:, None]), 1e-4)


@pytest.mark.parametrize("form", ["h5ad", "frame", "text ids"])
@pytest.mark.parametrize("fit", ["10x", "text ids"])
def test_a_panel_of_a_few_genes_is_warned_of(fit, form):
    model = bs.pca(NAMED_FORMS[fit]("fit", FIT, slice(None)), 3)
    with pytest.warns(UserWarning, match="lacks 24 of the model's 30 rows"):
        found = model.transform(NAMED_FORMS[form]("new", NEW + 1, slice(6)))
    padded = np.r_[NEW[:6] + 1, np.zeros((24, 14))]
    assert vectors(found) == pytest.approx(expected(new=padded), abs=1e-4)


@pytest.mark.parametrize("rows", [29, 31])
def test_another_number_of_unnamed_rows_is_warned_of(rows):
    new = np.r_[NEW, np.zeros((1, 14))][:rows]
    for fit, given in ((FIT, new), (npy("fit.npy", FIT), npy("new.npy", new))):
        with pytest.warns(UserWarning, match=f"has {rows} rows, and the model was fitted on 30"):
            bs.pca(fit, 3).transform(given)


def test_numbers_as_labels():
    assert (
        vectors(bs.pca(pd.DataFrame(FIT), 3).transform(pd.DataFrame(NEW).iloc[SHUFFLED])) == RIGHT
    )
    entrez = np.arange(30) * 7 + 100
    model = bs.pca(frame(FIT, entrez), 3)
    assert vectors(model.transform(frame(NEW[SHUFFLED], entrez[SHUFFLED]))) == RIGHT
    model = bs.pca(long_table(FIT, entrez.astype(str).astype(object)), 3)
    assert vectors(model.transform(csv("new.csv", long_table(NEW, entrez)))) == RIGHT


def test_other_names_are_refused():
    with pytest.raises(bs.DataError, match=r"shares no row.*'gene0'.*'Gene0'"):
        bs.pca(frame(FIT), 3).transform(frame(NEW, [name.title() for name in NAMES]))


def test_the_categories_of_anndata_0_7():
    with h5py.File(h5ad("old.h5ad", FIT), "r+") as file:
        words, codes = np.unique(NAMES, return_inverse=True)
        del file["var/_index"]
        file["var/__categories/_index"], file["var/_index"] = words, codes.astype(np.int8)
        file["var/_index"].attrs["categories"] = file["var/__categories/_index"].ref
    assert bs.pca("old.h5ad", 3).rows["name"].to_pylist() == NAMES.tolist()
    as_once_read = bs.pca(h5ad("codes.h5ad", FIT, codes.astype(str)), 3)
    with pytest.warns(UserWarning, match="only numbers for names"):
        assert vectors(as_once_read.transform(h5ad("new.h5ad", NEW))) == RIGHT


@pytest.mark.parametrize("release", [lambda model: model, as_first_release], ids=["now", "first"])
def test_a_transposed_table_in_any_form_and_order_of_columns(release):
    model = release(bs.pca(csv("fit.csv", long_table(FIT)[BY_USER]), 3, transpose=True))
    new = long_table(NEW)
    for given in (
        csv("a.csv", new[BY_USER]),
        csv("b.csv", new),
        csv("c.csv", new[BY_USER], header=False),
        csv("d.csv", new.rename(columns={"plays": "count"})),
        parquet("e.parquet", new.assign(rating=1)[["rating", "plays", "item", "user"]]),
        new[BY_USER],
        pa.table(new),
        new[BY_USER].to_dict("records"),
        NEW,
        NEW.T,
        list(new.itertuples(index=False, name=None)),
    ):
        assert vectors(model.transform(given)) == RIGHT
    assert vectors(model.transform("a.csv", transpose=True)) == RIGHT
    assert vectors(model.transform("b.csv", transpose=False)) == RIGHT
    assert vectors(model.transform("a.csv", columns="item,user,plays")) == RIGHT


def test_a_transposed_matrix():
    for model in (bs.pca(fit, 3, transpose=True) for fit in (FIT.T, npy("fit.npy", FIT.T))):
        assert vectors(model.transform(NEW.T)) == RIGHT
        assert vectors(model.transform(npy("new.npy", NEW.T))) == RIGHT
        assert vectors(model.transform(NEW, transpose=False)) == RIGHT
    model = bs.pca(frame(FIT).T, 3, transpose=True)
    assert vectors(model.transform(frame(NEW).T.iloc[:, SHUFFLED])) == RIGHT
    assert vectors(model.transform(annotated(NEW))) == RIGHT


def test_the_same_names_on_both_axes_tell_no_orientation():
    graph = pd.DataFrame(FIT[:, :30], NAMES, NAMES)
    model = bs.pca(graph.T, 3, transpose=True)
    assert vectors(model.transform(graph.T)) == pytest.approx(model.column_vectors, abs=1e-4)


def test_an_orientation_that_nothing_tells_is_asked_for():
    model = bs.pca(csv("fit.csv", long_table(FIT)[BY_USER]), 3, transpose=True)
    bare = csv("bare.csv", long_table(NEW), header=False)
    for given, said in ((FIT[:, :30], {}), (bare, {"columns": "1,2"})):
        with pytest.raises(bs.DataError, match="--transpose or --no-transpose"):
            model.transform(given, **said)


def test_the_chosen_columns_are_chosen_again():
    fit, new = (
        long_table(counts).assign(rating=1)[["user", "item", "rating", "plays"]]
        for counts in (FIT, NEW)
    )
    model = bs.pca(csv("fit.csv", fit), 3, columns="item,user,plays")
    assert vectors(model.transform(csv("new.csv", new))) == RIGHT
    assert vectors(model.transform(long_table(NEW, names=("row", "col", "value")))) == RIGHT
    with pytest.raises(bs.DataError, match=r"no column 'plays'.*with --columns item,user,plays"):
        model.transform(csv("other.csv", new.drop(columns="plays")))


@pytest.mark.parametrize("release", [lambda model: model, as_first_release], ids=["now", "first"])
def test_a_dense_table_is_read_as_dense_again(release):
    for name, counts in (("fit.csv", FIT), ("new.csv", NEW)):
        np.savetxt(name, np.c_[np.full(counts.shape[1], 7), counts.T], "%d", ",")
    model = release(bs.pca("fit.csv", 3, format="dense", columns="2-31"))
    assert vectors(model.transform("new.csv")) == RIGHT
    dump_svmlight_file(NEW.T, np.zeros(14), "new.svm")
    assert vectors(model.transform("new.svm")) == RIGHT
    entries = csv("long.csv", long_table(NEW, names=("row", "col", "value")))
    assert vectors(model.transform(entries)) == RIGHT
    named = release(bs.pca(csv("named.csv", frame(FIT).T), 3, format="dense"))
    assert vectors(named.transform(csv("long.csv", long_table(NEW, NAMES)))) == RIGHT


def test_observations_that_were_chosen_in_a_dense_table_are_not_chosen_again():
    frame(FIT).to_csv("fit.csv")
    frame(NEW[SHUFFLED], NAMES[SHUFFLED]).to_csv("new.csv")
    model = bs.pca("fit.csv", 3, format="dense", columns="2-11", transpose=True)
    assert vectors(model.transform("new.csv")) == pytest.approx(expected(FIT[:, :10]), abs=1e-4)


@pytest.mark.parametrize("release", [lambda model: model, as_first_release], ids=["now", "first"])
def test_the_layer_of_the_fit_is_read_again(release):
    fit = h5ad("fit.h5ad", lognorm(FIT), layers={"counts": FIT})
    model = release(bs.pca(fit, 3, normalize="lognorm", layer="counts"))
    for given in (
        h5ad("new.h5ad", lognorm(NEW), layers={"counts": NEW}),
        annotated(lognorm(NEW), layers={"counts": NEW}),
        tenx("new", NEW),
    ):
        assert vectors(model.transform(given)) == RIGHT_LOGS
    with pytest.raises(bs.DataError, match=r"no matrix 'counts'\. Pass --layer X"):
        model.transform(h5ad("plain.h5ad", NEW))
    assert vectors(model.transform("plain.h5ad", layer="X")) == RIGHT_LOGS


def test_a_feature_type_is_picked_before_normalising_and_again_in_new_input():
    types = ["Antibody Capture"] * 2 + ["Gene Expression"] * 30
    names, ids = (np.r_[["CD3", "CD4"], labels] for labels in (NAMES, IDS))
    fit, new = (np.r_[counts[:2] * 50 + 9, counts] for counts in (FIT, NEW))
    with pytest.warns(UserWarning, match="30 Gene Expression, 2 Antibody Capture.*--feature-type"):
        bs.pca(tenx("fit", fit, names, ids, types), 3, normalize="lognorm")
    model = bs.pca("fit", 3, normalize="lognorm", feature_type="gene expression")
    for given in (
        tenx("new", new, names, ids, types),
        h5ad("new.h5ad", new, names, feature_types=types),
        annotated(new, names, feature_types=types),
        annotated(NEW),
    ):
        assert vectors(model.transform(given)) == RIGHT_LOGS
    with pytest.raises(bs.DataError, match="Pass --feature-type 'Gene Expression' or"):
        bs.pca("fit", feature_type="Peaks")


@pytest.mark.parametrize("flags", [(), ("--runner", "FnApiRunner")], ids=["local", "job"])
def test_the_command(flags, cli):
    for name, counts in (("fit", FIT), ("new", NEW[:-1])):
        csv(f"{name}.csv", long_table(counts, NAMES)[BY_USER])
    assert cli("pca", "fit.csv", "-o", "model", "--rank=3", "--transpose", "--no-plot").status == 0
    done = cli("project", "new.csv", "--model", "model", "-o", "new", *flags)
    absent = 30 - NEW[:-1].any(axis=1).sum()
    assert "transposed" in done.err and f"lacks {absent} of the model's 30 rows" in done.out
    found = np.stack(pd.read_parquet("new/columns").sort_values("col")["vector"])
    assert found == pytest.approx(expected(new=np.r_[NEW[:-1], np.zeros((1, 14))]), abs=1e-4)


@pytest.mark.parametrize(
    ("fit", "new"), [("10x", "h5ad"), ("text ids", "10x"), ("10x", "text ids")]
)
def test_the_transform_matches_rows_by_the_same_rule(fit, new):
    model = bs.pca(NAMED_FORMS[fit]("fit", FIT, slice(None)), 3, normalize="lognorm")
    assert projected(model, bs.ReadMatrix(NAMED_FORMS[new]("new", NEW, SHUFFLED))) == RIGHT_LOGS


def test_the_transform_matches_each_of_several_inputs_by_its_own_names():
    """With rows that the model lacks, which count in the columns' sums."""
    model = bs.pca(annotated(FIT[2:], NAMES[2:]), 3, normalize="lognorm")
    first = h5ad("a.h5ad", NEW[SHUFFLED] * (np.arange(14) < 7), NAMES[SHUFFLED])
    second = h5ad("b.h5ad", NEW[::-1] * (np.arange(14) >= 7), NAMES[::-1])

    @beam.ptransform_fn
    def both(begin):
        inputs = [begin | path >> bs.ReadMatrix(path) for path in (first, second)]
        return inputs | beam.Flatten() | beam.WindowInto(FixedWindows(10**6))

    with warnings.catch_warnings(action="ignore"):
        found = projected(model, both())
    assert found == pytest.approx(expected(lognorm(FIT[2:]), lognorm(NEW)[2:]), abs=1e-4)


def test_a_stream_of_samples_whose_genes_stand_in_different_orders():
    model = bs.pca(tenx("fit", FIT), 3, normalize="lognorm")
    negative = NEW[:, :1] - 1
    files = [
        h5ad("a.h5ad", NEW[SHUFFLED, :7], NAMES[SHUFFLED]),
        h5ad("b.h5ad", np.c_[NEW[:, 7:], negative][::-1], NAMES[::-1]),
        h5ad("c.h5ad", NEW, "mouse-" + NAMES),
    ]
    options = ReadOptions(ids="integer,text")
    stream = Stream().add_elements([TimestampedValue(path, 1) for path in files])

    def read(path):
        return read_whole_file(find_files([path], options)[0], options, for_model=True)

    def build(pipeline):
        paths = pipeline | stream.advance_watermark_to_infinity() | beam.WindowInto(FixedWindows(9))
        entries = paths | beam.FlatMap(read).with_output_types(Source)
        rows, bad = entries | bs.Project(model).with_exception_handling()
        return (rows | beam.Map(tuple), bad | "Bad" >> beam.Map(tuple)) | beam.Flatten()

    found = collect(build, "--streaming", runner="BundleBasedDirectRunner")
    assert np.array([one[1] for one in sorted(one for one in found if len(one) == 2)]) == RIGHT_LOGS
    cell, mouse = sorted((one for one in found if len(one) == 4), key=lambda one: not one[2])
    assert "b.h5ad:7" in cell[2] and "never negative" in cell[3]
    assert mouse[0].endswith("c.h5ad") and "shares no row" in mouse[3]


def test_the_transform_refuses_what_was_read_otherwise():
    csv("new.csv", long_table(NEW)[BY_USER])
    model = bs.pca(csv("fit.csv", long_table(FIT)[BY_USER]), 3, transpose=True)
    with pytest.raises(Exception, match="Read it with transpose=True"):
        projected(model, bs.ReadMatrix("new.csv"))
    assert projected(model, bs.ReadMatrix("new.csv", **model.read_options)) == RIGHT
    model = bs.pca(annotated(FIT + 1, layers={"counts": FIT}), 3, layer="counts")
    with pytest.raises(Exception, match="Read it with layer='counts'"):
        projected(model, bs.ReadMatrix(h5ad("new.h5ad", NEW + 1, layers={"counts": NEW})))
