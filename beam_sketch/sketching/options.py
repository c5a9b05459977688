"""The options of a sketch, checked once for the transforms, the function and the command."""

from __future__ import annotations

import dataclasses
import math
import numbers
import re
import secrets
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from typing import Any, Literal

from beam_sketch.core.errors import OptionError, check_seed
from beam_sketch.core.normalizations import Normalization, check_normalization
from beam_sketch.sketching.methods import METHODS, Method, Tuning
from beam_sketch.sketching.survey import Needs

MAX_SAMPLES = 2_000_000_000
DEFAULT_DELTA = 0.1
DEFAULT_TRIM = 0.1
# The samples that are drawn before a sketch is cut to an error, unless a number is given.
DEFAULT_CAP = 10_000_000
# One worker holds the sample of a tuned sketch, in about 1.5 kB for each entry of the budget.
MAX_TUNED_SAMPLES = 5_000_000
DEFAULT_TUNED_CAP = 2_000_000

MethodName = Literal["bernstein", "balanced", "row-l1", "l1", "l2", "l2-trim", "top", "tuned"]

_BUDGET = re.compile(r"(\d+\.?\d*|\.\d+)(e[+-]?\d{1,3})?\s*([kmgb%]?)")
_MULTIPLES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "b": 10**9}


def parse_budget(samples: object) -> int | Fraction:
    """A number of samples as an int, or a share of the entries as a Fraction."""
    text = str(samples).strip().lower().replace("_", "")
    if re.fullmatch(r"\d{1,3}(,\d{3})+", text):
        text = text.replace(",", "")
    if match := _BUDGET.fullmatch(text):
        amount = Fraction(Decimal(match[1] + (match[2] or "")))
        if match[3] == "%":
            if amount > 0:
                return amount / 100
        elif (count := amount * _MULTIPLES[match[3]]).denominator == 1 and count >= 1:
            return _within_limit(int(count))
    raise OptionError(
        f"samples must be a whole number from 1 (250000, 1e6, 2M) or a share of the entries (5%), "
        f"not {samples!r}."
    )


def _within_limit(samples: int) -> int:
    if samples > MAX_SAMPLES:
        raise OptionError(f"samples must be at most {MAX_SAMPLES:,}. Ask for fewer.")
    return samples


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _new_entropy() -> int:
    return secrets.randbits(64)


def _checked_error(error: Any, method: str, replace: bool | None) -> float | None:
    if error is None:
        return None
    if not _is_number(error) or not 0 < error < 1:
        raise OptionError(
            f"error is a share of the matrix's spectral norm: give a number between 0 and 1, "
            f"such as 0.2, not {error!r}."
        )
    if METHODS[method].biased and not METHODS[method].is_fitted:
        raise OptionError(
            f"method {method} is biased, so its error cannot be told from the sketch. "
            "Give samples in place of error, or choose another method."
        )
    if replace:
        raise OptionError(
            "a sketch is cut to an error without replacement. Leave out --with-replacement "
            "(replace=True), or give samples in place of error."
        )
    return float(error)


@dataclass(frozen=True)
class SketchOptions:
    """Build it with `checked`.

    Attributes:
        budget: see `parse_budget`.
        entropy: the seed or, without one, a number drawn here. Steps after the last shuffle
            take their randomness from it, so that a retry repeats them.
        sum_duplicates, normalize: what is done to the matrix before the draw.
        error, compact: what is done to the sample once it is drawn. With `error`, `budget` is
            the cap.
    """

    budget: int | Fraction
    method: str
    delta: float
    seed: int | None
    replace: bool
    trim: float | None
    has_row_norms: bool
    sum_duplicates: bool
    entropy: int
    error: float | None = None
    compact: bool = False
    normalize: Normalization | None = None
    keep_symmetry: bool = False

    @classmethod
    def checked(
        cls,
        samples: object,
        *,
        method: str | None = None,
        delta: float = DEFAULT_DELTA,
        seed: int | None = None,
        replace: bool | None = None,
        trim: float | None = None,
        has_row_norms: bool = False,
        sum_duplicates: bool = False,
        error: float | None = None,
        compact: bool = False,
        normalize: str | None = None,
        keep_symmetry: bool = False,
        default_cap: int = DEFAULT_CAP,
    ) -> SketchOptions:
        if samples is None and error is None:
            raise OptionError(
                "say how large the sketch is to be. Give --samples (samples=), a whole number or "
                "a share such as 5%, or the error that you can bear, such as --error 0.2 "
                "(error=0.2)."
            )
        if method is None:
            method = "bernstein" if error is None or has_row_norms else "balanced"
        if not isinstance(method, str) or method not in METHODS:
            raise OptionError(f"unknown method {method!r}. Choose from {', '.join(METHODS)}.")
        definition = METHODS[method]
        if not _is_number(delta) or not 0 < delta < 1:
            raise OptionError(f"delta is a probability: give one between 0 and 1, not {delta!r}.")
        if replace not in (None, True, False):
            raise OptionError(f"replace must be True, False or None, not {replace!r}.")
        if replace and (definition.keeps_largest or definition.is_fitted):
            raise OptionError(f"method {method} keeps an entry once: it cannot use replacement.")
        if trim is not None and method != "l2-trim":
            raise OptionError(f"trim goes only with method l2-trim, not with {method}.")
        if trim is not None and (not _is_number(trim) or trim < 0):
            raise OptionError(f"trim must be a number from 0, such as 0.1, not {trim!r}.")
        if has_row_norms and not definition.takes_row_norms:
            takers = " and ".join(name for name, row in METHODS.items() if row.takes_row_norms)
            raise OptionError(f"row norms go only with the methods {takers}, not with {method}.")
        if (error := _checked_error(error, method, replace)) is not None:
            replace = False
        for name, flag in (("compact", compact), ("keep_symmetry", keep_symmetry)):
            if flag not in (True, False):
                raise OptionError(f"{name} must be True or False, not {flag!r}.")
        if keep_symmetry:
            if replace or has_row_norms:
                raise OptionError(
                    "a symmetric sketch is drawn without replacement, after a pass that checks the "
                    "matrix. Leave out --with-replacement (replace=) and --row-norms (row_norms=)."
                )
            replace = False
        seed = check_seed(seed)
        if definition.is_fitted:
            default_cap = min(default_cap, DEFAULT_TUNED_CAP)
        options = cls(
            budget=default_cap if samples is None else parse_budget(samples),
            method=method,
            delta=float(delta),
            seed=seed,
            replace=definition.replaces_by_default if replace is None else bool(replace),
            trim=float(DEFAULT_TRIM if trim is None else trim) if method == "l2-trim" else None,
            has_row_norms=has_row_norms,
            sum_duplicates=bool(sum_duplicates),
            entropy=_new_entropy() if seed is None else seed,
            error=error,
            compact=bool(compact),
            normalize=check_normalization(normalize),
            keep_symmetry=bool(keep_symmetry),
        )
        if isinstance(options.budget, Fraction) and not options.two_pass:
            raise OptionError(
                f"samples cannot be a share ({samples}) here: {method}"
                f"{' with given row norms' if has_row_norms else ''} reads the input once, "
                "so the entries are not counted in advance. Give a number."
            )
        options.samples_for(0)  # a number that is too large is refused now, and a share later
        return options

    @property
    def definition(self) -> Method:
        return METHODS[self.method]

    @property
    def two_pass(self) -> bool:
        return self.keep_symmetry or (self.definition.needs is not None and not self.has_row_norms)

    @property
    def needs(self) -> Needs:
        """What a first pass collects."""
        return self.definition.needs or Needs()

    def for_one_use(self) -> SketchOptions:
        """Without a seed, two uses of one transform must not share even their `entropy`."""
        return self if self.seed is not None else dataclasses.replace(self, entropy=_new_entropy())

    def display_data(self) -> dict[str, Any]:
        budget = self.budget
        shown = {
            "samples": f"{float(100 * budget):g}%" if isinstance(budget, Fraction) else budget,
            "method": self.method + (" (biased)" if self.definition.biased else ""),
            "delta": self.delta,
            "seed": self.seed if self.seed is None or self.seed < 2**63 else str(self.seed),
            "replace": self.replace,
            "trim": self.trim,
            "row_norms": self.has_row_norms,
            "sum_duplicates": self.sum_duplicates,
            "error": self.error,
            "compact": self.compact or None,
            "normalize": self.normalize,
            "keep_symmetry": self.keep_symmetry or None,
        }
        return {name: value for name, value in shown.items() if value is not None}

    def facts(self) -> dict[str, Any]:
        """For the manifest, where they apply. `nonce` tells sketches without a seed apart."""
        nonce = None if self.seed is not None else f"{self.entropy:016x}"
        facts = {"normalize": self.normalize, "nonce": nonce}
        return {name: fact for name, fact in facts.items() if fact is not None}

    @property
    def refines(self) -> bool:
        return self.error is not None or self.compact or self.definition.is_fitted

    def samples_for(self, records: int) -> int:
        """The budget for a matrix of this many records."""
        samples = self.budget
        if isinstance(samples, Fraction):
            samples = _within_limit(max(1, round(samples * records)))
        if self.definition.is_fitted and samples > MAX_TUNED_SAMPLES:
            draws = self.definition.draws(samples)
            raise OptionError(
                f"a tuned sketch of {samples:,} entries is fitted to {draws:,}, "
                f"which one worker cannot hold. Give samples of at most {MAX_TUNED_SAMPLES:,}, or "
                "use the method balanced, which takes any size."
            )
        return samples

    def tuning(self, records: int) -> Tuning:
        """The settings of the draw, for a matrix of this many records."""
        draws = self.definition.draws(self.samples_for(records))
        return Tuning(draws, self.delta, self.trim or 0.0, self.replace)
