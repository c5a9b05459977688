"""The kinds of `--normalize`."""

from typing import Literal, get_args

from beam_sketch.core.errors import OptionError

Normalization = Literal["log1p", "lognorm", "tfidf"]
NORMALIZATIONS: tuple[str, ...] = get_args(Normalization)


def check_normalization(kind: object) -> Normalization | None:
    if kind is not None and kind not in NORMALIZATIONS:
        raise OptionError(f"normalize must be one of {', '.join(NORMALIZATIONS)}, not {kind!r}.")
    return kind  # type: ignore[return-value]
