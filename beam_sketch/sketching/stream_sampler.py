"""The sampler of the paper's appendix, a block at a time: memory for one block, and a disk."""

from __future__ import annotations

import pickle
import tempfile
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beam_sketch.core.blocks import Block
from beam_sketch.core.errors import DataError, OptionError, check_seed
from beam_sketch.sketching.options import parse_budget

# NumPy's hypergeometric draws stop here.
_MAX_SAMPLES = 10**9 - 1


def sample_stream(
    blocks: Iterable[tuple[Any, ArrayLike]], samples: int, *, seed: int | None = None
) -> Iterator[tuple[Any, NDArray[np.int64]]]:
    """Draws `samples` items with replacement, in proportion to their weights, in one pass.

    Args:
        blocks: pairs `(items, weights)`. `items` is a `Block`, or an array with an item along
            its first axis for each weight. Weights are finite and not negative.
        seed: repeats the draw for the same blocks in the same order.

    Returns:
        Pairs `(items, counts)` of the items drawn, last block first. The counts are multinomial
        and add up to `samples`; a stream without weight gives none. The stack goes to a
        temporary file, in the folder that `TMPDIR` names.

    Examples:
        >>> import numpy as np
        >>> import beam_sketch as bs
        >>> blocks = ((np.arange(n, n + 100), np.ones(100)) for n in range(0, 5000, 100))
        >>> int(sum(counts.sum() for items, counts in bs.sample_stream(blocks, 300, seed=1)))
        300
    """
    budget = parse_budget(samples)
    if not isinstance(budget, int) or budget > _MAX_SAMPLES:
        raise OptionError(f"samples must be a whole number below 1e9 here, not {samples!r}.")
    return _sample(blocks, budget, np.random.default_rng(check_seed(seed)))


def _sample(
    blocks: Iterable[tuple[Any, ArrayLike]], s: int, rng: np.random.Generator
) -> Iterator[tuple[Any, NDArray[np.int64]]]:
    with tempfile.TemporaryFile() as stack:
        total = 0.0
        for number, (items, given) in enumerate(blocks):
            items = items if isinstance(items, Block) else np.asarray(items)
            weights, running = _running_totals(number, len(items), given, total)
            positive = np.flatnonzero(weights)
            # How many of s independent one-item reservoirs would switch to each item.
            takers = rng.binomial(s, weights[positive] / running[positive])
            if takers.any():
                _push(stack, (_take(items, positive[takers > 0]), takers[takers > 0]))
            total = running[-1] if len(running) else total

        undecided = s
        while undecided and stack.tell():
            items, takers = _pop(stack)
            counts = _claim(takers[::-1], undecided, s, rng)[::-1]
            undecided -= int(counts.sum())
            if counts.any():
                yield _take(items, np.flatnonzero(counts)), counts[counts > 0]


def _running_totals(
    number: int, items: int, given: ArrayLike, total: float
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    weights = np.asarray(given, np.float64)
    if weights.shape != (items,):
        raise DataError(f"block {number} has {items} items, but weights of shape {weights.shape}.")
    with np.errstate(over="ignore", invalid="ignore"):
        running = total + np.cumsum(weights)
    if (bad := np.flatnonzero((weights < 0) | ~np.isfinite(running))).size:
        raise DataError(
            f"block {number}, item {bad[0]}: the weight is {weights[bad[0]]}. Weights must not be "
            "negative, and must add up to a finite number."
        )
    return weights, running


def _take(items: Any, index: NDArray[np.intp]) -> Any:
    return items.take(index) if isinstance(items, Block) else items[index]


def _push(stack: IO[bytes], frame: object) -> None:
    start = stack.tell()
    pickle.dump(frame, stack, pickle.HIGHEST_PROTOCOL)
    stack.write(start.to_bytes(8, "little"))


def _pop(stack: IO[bytes]) -> Any:
    stack.seek(-8, 1)
    start = int.from_bytes(stack.read(8), "little")
    stack.seek(start)
    frame = pickle.load(stack)
    stack.seek(start)
    return frame


def _claim(
    takers: NDArray[np.int64], undecided: int, s: int, rng: np.random.Generator
) -> NDArray[np.int64]:
    """Item i throws `takers[i]` balls into distinct bins of s: how many empty bins does it fill?

    The paper makes one hypergeometric draw after another. Here neighbours pair up: draw how many
    bins a pair covers together, solve the halved problem, and split what each pair filled.
    """
    if len(takers) == 1:
        return rng.hypergeometric(undecided, s - undecided, takers)
    padded = np.append(takers, 0) if len(takers) % 2 else takers
    first = padded[0::2]
    only_second = rng.hypergeometric(s - first, first, padded[1::2])
    filled = _claim(first + only_second, undecided, s, rng)
    by_first = rng.hypergeometric(first, only_second, filled)
    return np.column_stack([by_first, filled - by_first]).ravel()[: len(takers)]
