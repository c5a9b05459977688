"""Whether sketches may be added up, and the facts of their sum, from their manifests alone."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from beam_sketch.core.errors import DataError
from beam_sketch.core.hashing import derive_salt
from beam_sketch.core.name_lists import NamePair
from beam_sketch.core.sketch_part import Info, SketchPart
from beam_sketch.core.summary import Summary
from beam_sketch.sketching.derived.thinning import parts_for
from beam_sketch.sketching.options import MAX_TUNED_SAMPLES, SketchOptions

# What an input is called in a message, and its manifest.
Named = tuple[str, Info]

_MOST_SHARDS = 1 << 16


@dataclass(frozen=True)
class Origin:
    """What the sum must know of the sketch that a part is from.

    Attributes:
        number: tells the inputs apart.
        family: the same for inputs that draw alike; 0 for one that shares its draws with none.
        unsure: it may share draws, but its entries do not show for certain which.
    """

    number: int
    family: int = 0
    unsure: bool = False


@dataclass(frozen=True)
class SumPlan:
    """`info` is that of the sum, which comes in `shards` parts. `salt` is new for other inputs."""

    info: Info
    shards: int
    salt: int
    names: NamePair = (None, None)


def of_sketches(part: SketchPart) -> SketchPart:
    return part.changed(info={**part.info, "of_sketches": True})


def with_unsummed(part: SketchPart, summaries: Iterable[Summary]) -> SketchPart:
    """Notes the records before they were added up, since a cell may go on in another sketch."""
    total = sum(summaries, Summary())
    if total.records in (0, part.info["input_entries"]):
        return part
    unsummed = {"entries": total.records, "fingerprint": f"{total.fingerprint:016x}"}
    return part.changed(info={**part.info, "unsummed": unsummed})


def is_of_sketches(info: Info) -> bool:
    """Whether it was drawn from other sketches, as if they were the matrix."""
    return bool(info.get("of_sketches") or info.get("input", {}).get("sketches"))


def nonce_of(info: Info) -> str | None:
    """Of a sketch without a seed. Where the manifest has none, its parts' checksums stand in."""
    if info["seed"] is not None or "nonce" in info:
        return info.get("nonce")
    return _mark(*(part["sha256"] for part in info.get("parts", ())))


def _mark(*facts: object) -> str:
    return f"{derive_salt(*facts):016x}"


def _draw_settings(info: Info) -> tuple[Any, ...]:
    """All that a seeded record's random number depends on, beside the record."""
    window, budget = info["window"] or {}, info.get("cap") or info["samples"]
    interval = window.get("start"), window.get("end")
    return info["seed"], info["method"], info["replace"], budget, *interval


def _ids(info: Info) -> list[str]:
    """One for each drawn sketch that is in this one. A copy has the same."""
    if "merged" in info:
        return info["merged"]["ids"]
    place = (info["window"] or {}).get("pane"), info.get("key")
    return [_mark(_draw_settings(info), nonce_of(info), info["input_fingerprint"], place)]


def _families(info: Info) -> list[str]:
    if "merged" in info:
        return info["merged"]["draws"]
    is_whole = not info["replace"] and _draw_settings(info)[3] >= info["input_entries"]
    return [] if info["seed"] is None or is_whole else [_mark(_draw_settings(info))]


def _origins(infos: Sequence[Info]) -> list[Origin]:
    users = Counter(family for info in infos for family in _families(info))
    origins = []
    for number, info in enumerate(infos):
        shared = [family for family in _families(info) if users[family] > 1]
        family = int(shared[0], 16) if shared and "merged" not in info else 0
        is_blurred = info["replace"] or bool({"merged", "compact", "cap"} & info.keys())
        origins.append(Origin(number, family, bool(shared) and is_blurred))
    return origins


def _refuse_repeats(inputs: Sequence[Named]) -> None:
    holders: dict[str, Named] = {}
    for name, info in inputs:
        for one in _ids(info):
            if one in holders:
                first, held = holders[one]
                is_inside = "merged" in held or "merged" in info
                how = "both hold the same sketch" if is_inside else "are the same sketch"
                raise DataError(
                    f"{first} and {name} {how}, so the sum would count its data twice. "
                    "Leave one out."
                )
            holders[one] = name, info


def _refuse_unlike_ids(inputs: Sequence[Named]) -> None:
    for axis, noun in enumerate(("row", "column")):
        kinds = {info["shape"][axis] is None: name for name, info in reversed(inputs)}
        if len(kinds) > 1:
            raise DataError(
                f"the {noun} ids are text in {kinds[True]} and integers in {kinds[False]}, so "
                f"their {noun}s cannot be matched. Sketch both with the same --ids (ids=)."
            )


def _refuse_unlike_scales(inputs: Sequence[Named]) -> None:
    kinds = {info.get("normalize"): name for name, info in reversed(inputs)}
    if len(kinds) > 1:
        first, second, *_ = (
            f"{name} is " + (f"normalised by {kind}" if kind else "not normalised")
            for kind, name in kinds.items()
        )
        raise DataError(
            f"{second}, and {first}, so their sum means nothing. Sketch all with the same "
            "--normalize (normalize=)."
        )
    if "tfidf" in kinds and len(inputs) > 1:
        raise DataError(
            f"{inputs[0][0]} and {inputs[1][0]} are normalised by tfidf, each with the idf of its "
            "own columns, so their sum means nothing. Sketch all the files in one job, or merge "
            "sketches that are not normalised."
        )


def refuse_untunable(inputs: Sequence[Named], options: SketchOptions) -> None:
    for name, info in inputs:
        if info["biased"]:
            raise DataError(
                f"{name} is biased, and a sketch can be tuned only to unbiased ones. Sketch the "
                "input again with --method balanced (method=), or tune it as it is sketched."
            )
    entries = sum(info["entries"] for _, info in inputs)
    if not isinstance(options.budget, int) and entries > options.definition.draws(
        MAX_TUNED_SAMPLES
    ):
        raise DataError(
            f"one worker cannot hold the {entries:,} entries that this share would be tuned to. "
            f"Give samples as a number, of at most {MAX_TUNED_SAMPLES:,}."
        )


def _added(fingerprints: Iterable[str]) -> str:
    return f"{sum(int(one, 16) for one in fingerprints) % 2**64:016x}"


def _unsummed(infos: Sequence[Info]) -> Info:
    """The inputs' records as their files hold them, by which `evaluate` knows those files."""
    if not any("unsummed" in info for info in infos):
        return {}
    each = [
        info.get("unsummed")
        or {"entries": info["input_entries"], "fingerprint": info["input_fingerprint"]}
        for info in infos
    ]
    entries, marks = sum(one["entries"] for one in each), (one["fingerprint"] for one in each)
    return {"unsummed": {"entries": entries, "fingerprint": _added(marks)}}


def _lineage(infos: Sequence[Info]) -> Info:
    merged = [info.get("merged") or {"methods": [info["method"]]} for info in infos]
    spans: list[Any] = [info.get("merged") or info["window"] or {} for info in infos]
    starts, ends = ([span.get(end) for span in spans] for end in ("start", "end"))
    ids = sorted(one for info in infos for one in _ids(info))
    return {
        "sketches": len(ids),
        "methods": sorted({method for one in merged for method in one["methods"]}),
        "start": min(starts) if starts and all(starts) else None,
        "end": max(ends) if ends and all(ends) else None,
        "ids": ids,
        "draws": sorted({family for info in infos for family in _families(info)}),
    }


def _shape(infos: Sequence[Info], filled: Sequence[Info]) -> list[int | None]:
    """An empty sketch has no ids to be of a kind."""
    return [
        None
        if any(info["shape"][axis] is None for info in filled)
        else max(info["shape"][axis] or 0 for info in infos)
        for axis in (0, 1)
    ]


def plan_sum(inputs: Sequence[Named], options: SketchOptions) -> tuple[SumPlan, list[Origin]]:
    """Raises DataError where the sum would mean nothing."""
    used = [(name, info) for name, info in inputs if info["input_entries"]]
    _refuse_repeats(used)
    _refuse_unlike_ids(used)
    _refuse_unlike_scales(used)
    if options.definition.is_fitted:
        refuse_untunable(used, options)
    infos, filled = [info for _, info in inputs], [info for _, info in used]
    info = {
        "method": "merged",
        "samples": sum(info["samples"] for info in filled),
        "seed": options.seed,
        "delta": max(info["delta"] for info in infos),
        "replace": False,
        "trim": None,
        "biased": any(info["biased"] for info in filled),
        "given_row_norms": False,
        "sum_duplicates": any(info["sum_duplicates"] for info in filled),
        "shape": _shape(infos, filled),
        "input_entries": sum(info["input_entries"] for info in infos),
        "input_fingerprint": _added(info["input_fingerprint"] for info in infos),
        "skipped_records": sum(info["skipped_records"] for info in infos),
        "window": None,
        "merged": _lineage(filled),
        **_unsummed(filled),
    }
    if filled and (kind := filled[0].get("normalize")):
        info["normalize"] = kind
    if filled and all(one.get("symmetric") for one in filled):
        # Thinning to a size draws a cell and its mirror image apart.
        room = options.definition.draws(options.budget) if isinstance(options.budget, int) else 0
        info["symmetric"] = room >= sum(one["entries"] for one in filled)
    if any(map(is_of_sketches, filled)):
        info["of_sketches"] = True
    shards = min(parts_for(sum(info["entries"] for info in infos)), _MOST_SHARDS)
    return SumPlan(info, shards, derive_salt(*info["merged"]["ids"])), _origins(infos)


def repeated_input_advice(inputs: Sequence[Named]) -> str | None:
    """Two draws from one matrix are two sketches, but few mean to double it."""
    seen: dict[tuple[Any, ...], str] = {}
    for name, info in inputs:
        window = info["window"] or {}
        data = info["input_fingerprint"], window.get("start"), repr(info.get("key"))
        if info["input_entries"] and data in seen:
            return (
                f"{seen[data]} and {name} are sketches of the same records, which the sum counts "
                "twice. If that is not meant, leave one out."
            )
        seen[data] = name
    return None
