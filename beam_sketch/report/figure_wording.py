"""Figures in words, for the terminal and for the report."""

from typing import Any

from beam_sketch.quality.statistics import DATA_MATRIX_CONSTANT
from beam_sketch.report.curves import label_of, points_of
from beam_sketch.sampling.methods import METHODS


def figure(number: float | None) -> str:
    if number is None:
        return "above 1.8e308"
    return f"{number:,.0f}" if 1000 <= number < 1e12 else f"{number:.4g}"


def statistics_table(stats: dict[str, Any]) -> dict[str, str]:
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


def conditions(stats: dict[str, Any]) -> list[str]:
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


def conclusion(stats: dict[str, Any]) -> str:
    if all(stats["data_matrix_conditions"]):
        return "This is a data matrix: the paper proves bernstein's weights near-optimal for it."
    return (
        "This is no data matrix in the paper's sense, so bernstein's weights are not proven "
        "near-optimal. Its sketch is still unbiased, and the error bound still holds."
    )


def advice(comparison: dict[str, Any]) -> str:
    """The recommendation of a sweep, and what a biased sketch of no more bytes achieved."""
    choice, error = comparison["recommendation"], comparison["error"]
    points = points_of(comparison["results"])
    biased = METHODS[choice["method"]].biased
    kind = "sketch" if biased else "unbiased sketch"
    text = (
        f"Use {choice['method']}{' (biased)' * biased} with {choice['samples']:,} samples: "
        f"{choice['bytes']:,} bytes, for a spectral error of {choice['spectral_error']:.3g}. "
    )
    if choice["meets_error"]:
        text += f"It is the smallest {kind} here that met an error of {error:g} with every seed."
    else:
        text += (
            f"No {kind} here met an error of {error:g} with every seed, and this came closest. "
            "Try larger budgets."
        )
    rivals = [p for p in points if p["biased"] and round(p.median("bytes")) <= choice["bytes"]]
    rival = min(rivals, key=lambda point: point.median("spectral_error"), default=None)
    if rival and rival.median("spectral_error") < 0.9 * choice["spectral_error"]:
        text += (
            f" If bias does no harm: in no more bytes, {label_of(rival)} reached "
            f"{rival.median('spectral_error'):.3g} with {rival['samples']:,} samples."
        )
    return text
