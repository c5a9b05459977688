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
from apache_beam.options.pipeline_options import PipelineOptions

import beam_sketch as bs


def count_words(file: fileio.ReadableFile) -> Iterator[tuple[str, tuple[str, int]]]:
    text = file.read().decode("utf-8-sig", errors="replace")
    for word, count in collections.Counter(re.findall(r"\w+", text.casefold())).items():
        yield word, (file.metadata.path, count)


def weigh(
    word: str, uses: Iterable[tuple[str, int]], documents: int
) -> Iterator[tuple[str, str, float]]:
    """A word that is in every document gets explicit zeros, which a sketch passes over."""
    uses = list(uses)
    for document, count in uses:
        yield word, document, count * math.log(documents / len(uses))


def run(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--input", required=True, help="a glob of UTF-8 text files")
    parser.add_argument("--output", required=True, help="the sketch folder")
    parser.add_argument("--samples", required=True, help="250000, 1e6, 2M or 5%%")
    parser.add_argument("--seed", type=int)
    parser.add_argument("--runner", default="FnApiRunner")
    args, beam_flags = parser.parse_known_args(argv)

    flags = [*beam_flags, "--runner", args.runner, "--save_main_session"]
    with beam.Pipeline(options=PipelineOptions(flags)) as pipeline:
        files = pipeline | fileio.MatchFiles(args.input, fileio.EmptyMatchTreatment.DISALLOW)
        documents = beam.pvalue.AsSingleton(files | beam.combiners.Count.Globally())
        (
            files
            | beam.Reshuffle()
            | fileio.ReadMatches()
            | beam.FlatMap(count_words)
            | beam.GroupByKey()
            | beam.FlatMapTuple(weigh, documents)
            | bs.SketchMatrix(args.samples, method="balanced", seed=args.seed)
            | bs.WriteSketch(args.output)
        )


if __name__ == "__main__":
    run()
