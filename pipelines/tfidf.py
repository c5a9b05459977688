"""A pipeline of one's own: text files → tf-idf → a sketch, with words as rows and files as columns.

python pipelines/tfidf.py --input 'articles/*.txt' --output out --samples 1e5 --seed 7
"""

import argparse
import collections
import math
import re
from collections.abc import Iterable, Iterator, Sequence

import apache_beam as beam
from apache_beam.io import fileio
from apache_beam.options.pipeline_options import (
    PipelineOptions,
    PrismRunnerOptions,
    StandardOptions,
)

import beam_sketch as bs


def count_words(file: fileio.ReadableFile) -> Iterator[tuple[str, tuple[str, int]]]:
    text = file.read().decode("utf-8-sig", errors="replace")
    for word, count in collections.Counter(re.findall(r"\w+", text.casefold())).items():
        yield word, (file.metadata.path, count)


def weigh(
    keyed: tuple[str, Iterable[tuple[str, int]]], documents: int
) -> Iterator[tuple[str, str, float]]:
    """A word that is in every document gets explicit zeros, which a sketch passes over."""
    word, uses = keyed[0], list(keyed[1])
    for document, count in uses:
        yield word, document, count * math.log(documents / len(uses))


def run(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--input", required=True, help="a glob of UTF-8 text files")
    parser.add_argument("--output", required=True, help="the sketch folder")
    parser.add_argument("--samples", required=True, help="250000, 1e6, 2M or 5%%")
    parser.add_argument("--seed", type=int)
    args, beam_flags = parser.parse_known_args(argv)

    options = PipelineOptions([*beam_flags, "--save_main_session"])
    standard = options.view_as(StandardOptions)
    has_prism = options.view_as(PrismRunnerOptions).prism_location
    if standard.runner in (None, "DirectRunner") and not has_prism:
        standard.runner = "FnApiRunner"  # DirectRunner would first download Prism

    with beam.Pipeline(options=options) as pipeline:
        files = pipeline | fileio.MatchFiles(args.input, fileio.EmptyMatchTreatment.DISALLOW)
        documents = beam.pvalue.AsSingleton(files | beam.combiners.Count.Globally())
        (
            files
            | beam.Reshuffle()
            | fileio.ReadMatches()
            | beam.FlatMap(count_words)
            | beam.GroupByKey()
            | beam.FlatMap(weigh, documents)
            | bs.SketchMatrix(args.samples, method="balanced", seed=args.seed)
            | bs.WriteSketch(args.output)
        )


if __name__ == "__main__":
    run()
