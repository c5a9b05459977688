"""Every method's spectral error at equal stored entries and at equal bytes, and the estimate's."""

import argparse
from collections import defaultdict
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import svds

from beam_sketch.api.sketch_result import from_parts
from beam_sketch.core.sketch_part import SketchPart
from beam_sketch.inputs.tables.memory_entries import sources_of
from beam_sketch.sketching.algorithm import sketch_sources
from beam_sketch.sketching.options import MAX_SAMPLES, SketchOptions
from beam_sketch.store.part_encoding import encode_part
from benchmarks import datasets
from benchmarks.measure import print_table

METHODS = ("bernstein", "row-l1", "l1", "l2", "l2-trim", "top", "balanced")
SHARES = (0.01, 0.05, 0.2)
Parts = list[SketchPart]


def spectral_norm(matrix: sparse.csr_array) -> float:
    start = np.random.default_rng(0).standard_normal(min(matrix.shape))
    return float(svds(matrix, 1, tol=1e-2, v0=start, return_singular_vectors=False)[0])


def stored_entries(parts: Parts) -> int:
    return sum(map(len, parts))


def stored_bytes(parts: Parts) -> int:
    return sum(len(encode_part(part)) for part in parts)


class Subject:
    """One matrix, and its sketches."""

    def __init__(self, name: str) -> None:
        self.matrix = datasets.load(name)
        self.norm = spectral_norm(self.matrix)
        self._blocks = list(sources_of(self.matrix))

    def sketch(self, method: str, samples: int, seed: int) -> Parts:
        return sketch_sources(
            self._blocks, SketchOptions.checked(samples, method=method, seed=seed)
        )

    def budget(self, method: str, size: Callable[[Parts], int], wanted: int) -> int | None:
        """The samples whose sketch is within 2% of the wanted size; None if there are none."""
        samples = min(wanted, self.matrix.nnz // 20)
        # No bisection: every budget draws anew, so a size is not monotonic in it.
        for _ in range(60):
            ratio = wanted / size(self.sketch(method, samples, 0))
            if abs(ratio - 1) < 0.02:
                return samples
            if ratio > 1 and samples == MAX_SAMPLES:
                break
            samples = min(max(1, round(samples * ratio**1.3)), MAX_SAMPLES)
        return None

    def error(self, parts: Parts, shrink: str | None = None) -> float:
        difference = self.matrix - from_parts(parts).to_scipy(shrink=shrink)
        return spectral_norm(difference) / self.norm


def _median(values: list[float]) -> str:
    return f"{np.median(values):#.2g}".rstrip(".") if values else "n/a"


def measure(subject: Subject, share: float, seeds: range) -> dict[str, list[float]]:
    entries = round(share * subject.matrix.nnz)
    found: dict[str, list[float]] = defaultdict(list)
    for method in METHODS:
        exact = method in ("top", "balanced")
        samples = entries if exact else subject.budget(method, stored_entries, entries)
        for parts in (subject.sketch(method, samples, seed) for seed in seeds if samples):
            found[method].append(error := subject.error(parts))
            found[f"{method} bytes"].append(stored_bytes(parts))
            found[f"{method} bits"].append(8 * stored_bytes(parts) / stored_entries(parts))
            if method in ("bernstein", "balanced") and (guess := from_parts(parts).estimated_error):
                found[f"{method} estimate"].append(guess / error)
            if method == "balanced":
                found["shrunk"].append(subject.error(parts, "auto"))
    for method, shrink in (("top", None), ("balanced", "auto")):
        samples = subject.budget(method, stored_bytes, round(np.median(found["bernstein bytes"])))
        found[f"{method} at equal bytes"] = [
            subject.error(subject.sketch(method, samples, seed), shrink)
            for seed in seeds
            if samples
        ]
    return found


def _spread(values: list[float], seeds: int) -> str:
    missing = f" ({seeds - len(values)} null)" if len(values) < seeds else ""
    return (f"{min(values):.2f} to {max(values):.2f}" if values else "") + missing


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=datasets.NAMES)
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    by_entries, by_bytes, estimates = [], [], []
    for name in args.names:
        subject = Subject(name)
        for share in SHARES:
            found = measure(subject, share, range(args.seeds))
            case = [name, f"{share:.0%}"]
            rival = min(np.median(found["bernstein"]), np.median(found["top"]))
            errors = [_median(found[column]) for column in (*METHODS, "shrunk")]
            by_entries.append([*case, *errors, f"{np.median(found['shrunk']) / rival:.2f}"])
            bits = [
                f"{np.median(found[f'{m} bits']):.1f}" for m in ("bernstein", "top", "balanced")
            ]
            columns = ("bernstein", "top at equal bytes", "balanced at equal bytes")
            by_bytes.append([*case, *bits, *(_median(found[column]) for column in columns)])
            spreads = [
                _spread(found[f"{m} estimate"], args.seeds) for m in ("bernstein", "balanced")
            ]
            estimates.append([*case, *spreads])
    names = [f"{m} (biased)" if m in ("top", "l2-trim") else m for m in METHODS]
    print_table(["matrix", "kept", *names, "balanced, shrunk", "ratio"], by_entries)
    three = ["bernstein", "top (biased)", "balanced"]
    print_table(
        ["matrix", "kept", *(f"bits: {m}" for m in three), *(f"error: {m}" for m in three)],
        by_bytes,
    )
    print_table(["matrix", "kept", "bernstein", "balanced"], estimates)


if __name__ == "__main__":
    main()
