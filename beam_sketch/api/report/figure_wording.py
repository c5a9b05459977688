"""Figures in words, for the terminal and for the report."""

from beam_sketch.api.report.curves import Comparison, Point, Recommendation, label_of, points_of
from beam_sketch.measures.statistics import DATA_MATRIX_CONSTANT, Statistics
from beam_sketch.sketching.methods import METHODS

_TOP_BIAS = (
    "Its bias means that it keeps the largest entries as they are and always loses the others: "
    "totals of counts come out too low, light rows and columns vanish, the errors of merged "
    "sketches add up and do not cancel, and the sketch cannot tell its own error."
)


def figure(number: float | None) -> str:
    if number is None:
        return "above 1.8e308"
    return f"{number:,.0f}" if 1000 <= number < 1e12 else f"{number:.4g}"


def statistics_table(stats: Statistics) -> dict[str, str]:
    nonempty = stats["nonempty_rows"], stats["nonempty_columns"]
    sizes = (
        used if size is None else size for size, used in zip(stats["shape"], nonempty, strict=True)
    )
    shape, used = ("{:,} x {:,}".format(*pair) for pair in (sizes, nonempty))
    entries = f"{stats['entries']:,}"
    if stats["repeated_records"]:
        entries += f", after adding {stats['repeated_records']:,} repeated records to their cells"
    if stats["skipped_records"]:
        entries += f"; {stats['skipped_records']:,} invalid records were skipped"
    return {
        "shape": shape if shape == used else f"{shape} ({used} not empty)",
        "entries": entries,
        "L1 norm": figure(stats["l1_norm"]),
        "Frobenius norm": figure(stats["frobenius_norm"]),
        "spectral norm": figure(stats["spectral_norm"]),
        "stable rank": figure(stats["stable_rank"]),
        "numeric density": figure(stats["numeric_density"]),
        "numeric row density": figure(stats["numeric_row_density"]),
    }


def conditions(stats: Statistics) -> list[str]:
    """A sentence for each condition of the paper's "Data matrix"."""
    rows, least = stats["nonempty_rows"], DATA_MATRIX_CONSTANT
    spread = stats["numeric_density"] * stats["stable_rank"]
    claims = (
        f"every row outweighs every column (lightest row {figure(stats['smallest_row_norm'])}, "
        f"heaviest column {figure(stats['largest_column_norm'])}, in L1 norm)",
        f"the weight is spread over many entries ((L1 norm / spectral norm)^2 is {figure(spread)}, "
        f"and {least} times the rows is {least * rows:,})",
        f"there are at least {least} rows ({rows:,})",
    )
    verdicts = ("holds" if holds else "fails" for holds in stats["data_matrix_conditions"])
    return [f"{verdict}: {claim}" for verdict, claim in zip(verdicts, claims, strict=True)]


def conclusion(stats: Statistics) -> str:
    if all(stats["data_matrix_conditions"]):
        return "This is a data matrix: the paper proves bernstein's weights near-optimal for it."
    return (
        "This is no data matrix in the paper's sense, so bernstein's weights are not proven "
        "near-optimal. Its sketch is still unbiased, and the error bound still holds."
    )


def advice(comparison: Comparison) -> list[str]:
    """Paragraphs: the recommendation of a sweep, and whether a biased sketch would do better."""
    choice, error = comparison["recommendation"], comparison["error"]
    biased = METHODS[choice["method"]].biased
    kind = "sketch" if biased else "unbiased sketch"
    share = choice["samples"] / comparison["stats"]["entries"]
    text = (
        f"Use {choice['method']}{' (biased)' if biased else ''} with {choice['samples']:,} samples "
        f"({100 * share:.3g}% of the entries): {choice['bytes']:,} bytes, for a spectral error of "
        f"{choice['spectral_error']:.3g}. "
    )
    if choice["meets_error"]:
        text += f"It is the smallest {kind} found that met an error of {error:g} with every seed."
    else:
        text += (
            f"No {kind} here met an error of {error:g} with every seed, and this came closest. "
            "Try larger budgets."
        )
    if biased:
        return [text, _TOP_BIAS] if choice["method"] == "top" else [text]
    points = points_of(comparison["results"] + comparison["search"])
    return [text, *_on_top(points, choice, error), *_on_other_biases(points, choice)]


def _closest(points: list[Point], choice: Recommendation) -> Point | None:
    """The best of them in no more bytes than the choice, if it is clearly better."""
    small = [point for point in points if round(point.median("bytes")) <= choice["bytes"]]
    best = min(small, key=lambda point: point.median("spectral_error"), default=None)
    is_better = best and best.median("spectral_error") < 0.9 * choice["spectral_error"]
    return best if is_better else None


def _on_top(points: list[Point], choice: Recommendation, error: float) -> list[str]:
    points = [point for point in points if point["method"] == "top"]
    meeting = (point for point in points if point.span("spectral_error")[1] <= error)
    met = min(meeting, key=lambda point: point.median("bytes"), default=None)
    if met and met.median("bytes") < 0.95 * choice["bytes"]:
        found = (
            f"it met {error:g} with {met['samples']:,} samples, in "
            f"{met.median('bytes') / choice['bytes']:.0%} of the bytes"
        )
    elif best := _closest(points, choice):
        found = (
            f"in no more bytes it reached {best.median('spectral_error'):.3g}, with "
            f"{best['samples']:,} samples"
        )
    elif met:
        return [
            f"Keeping the largest entries (top, biased) is no clear gain: it met {error:g} in "
            f"{met.median('bytes') / choice['bytes']:.2g} times the bytes."
        ]
    else:
        return [f"Keeping the largest entries (top, biased) met {error:g} at no budget here."]
    return [f"If bias does no harm, top would do better: {found}. {_TOP_BIAS}"]


def _on_other_biases(points: list[Point], choice: Recommendation) -> list[str]:
    best = _closest([p for p in points if p["biased"] and p["method"] != "top"], choice)
    if best is None:
        return []
    return [
        f"In no more bytes, {label_of(best)} reached {best.median('spectral_error'):.3g} with "
        f"{best['samples']:,} samples."
    ]
