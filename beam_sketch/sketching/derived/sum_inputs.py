"""The inputs of a merge, checked and planned, for this process and for Beam alike."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from beam_sketch.core.errors import DataError, OptionError
from beam_sketch.core.name_lists import NameList, NamePair
from beam_sketch.sketching.derived.refinement import refuse_uncuttable
from beam_sketch.sketching.derived.sum_plan import Origin, SumPlan, plan_sum, repeated_input_advice
from beam_sketch.sketching.options import MAX_SAMPLES, SketchOptions
from beam_sketch.store.names_file import stored_names
from beam_sketch.store.sketch_search import Found, without_superseded


def merge_options(
    samples: object, seed: int | None, error: float | None, compact: bool, method: str | None = None
) -> SketchOptions:
    """A budget of `MAX_SAMPLES` stands for none."""
    if method not in (None, "balanced", "tuned"):
        raise OptionError(f"a sum is made smaller by the method balanced or tuned, not {method!r}.")
    budget = MAX_SAMPLES if samples is None and method != "tuned" else samples
    method = method or "balanced"
    return SketchOptions.checked(budget, method=method, seed=seed, error=error, compact=compact)


@dataclass(frozen=True)
class SumInputs:
    """`superseded` counts the panes that later ones hold; `advice` is for a warning."""

    plan: SumPlan
    taken: list[tuple[Found, Origin]]
    superseded: int
    advice: str | None

    @property
    def entries(self) -> int:
        return sum(one.info["entries"] for one, _ in self.taken)


def _longest_names(named: Sequence[tuple[Found, NameList | None]], noun: str) -> NameList | None:
    """An axis keeps its names where all have some. One list may go on past another."""
    first: dict[NameList, Found] = {}
    for one, names in named:
        if names is not None:
            first.setdefault(names, one)
    if not first:
        return None
    longest, *others = first
    words: Any = longest.load() if others else None
    for names in others:
        own = names.load()
        shared = min(len(own), len(words))
        if not own[:shared].cast(words.type).equals(words[:shared]):
            pairs = enumerate(zip(words.to_pylist(), own.to_pylist(), strict=False))
            at, (was, now) = next(pair for pair in pairs if pair[1][0] != pair[1][1])
            raise DataError(
                f"{noun} {at} is {was!r} in {first[longest].name} and {now!r} in "
                f"{first[names].name}, so the sum would add up different {noun}s. Sketch the "
                "files in one job, which can put them side by side (--combine)."
            )
        if len(own) > len(words):
            longest, words = names, own
    return longest if all(names is not None for _, names in named) else None


def plan_merge(
    sketches: Sequence[Found], options: SketchOptions, names: dict[Found, NamePair] | None = None
) -> SumInputs:
    """`names` are those of the sketches that are in memory."""
    taken, held = without_superseded(sketches), names or {}
    named = [(one.name, one.info) for one in taken]
    plan, origins = plan_sum(named, options)
    if options.error is not None:
        refuse_uncuttable(plan.info)
    pairs = [
        (one, held[one] if one in held else stored_names(one.folder or "", one.info))
        for one in taken
        if one.info["input_entries"]
    ]
    row, col = (
        _longest_names([(one, pair[axis]) for one, pair in pairs], noun)
        for axis, noun in enumerate(("row", "column"))
    )
    return SumInputs(
        replace(plan, names=(row, col)),
        list(zip(taken, origins, strict=True)),
        len(sketches) - len(taken),
        repeated_input_advice(named),
    )
