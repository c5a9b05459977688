"""A user's mistakes. Each message names the place, the cause and the mend."""

import numbers


class DataError(ValueError):
    """The input, or a stored sketch, cannot be used as it is."""


class MissingFileError(DataError, FileNotFoundError):
    """Nothing is at a path."""


class OutputExistsError(DataError, FileExistsError):
    """Writing would replace something without permission."""


class OptionError(ValueError):
    """An option is out of range, or does not go with another."""


def empty_matrix_error(skipped: int, inputs: str = "the matrix") -> DataError:
    if skipped:
        return DataError(
            f"{inputs} has no valid non-zero entry: {skipped:,} records were skipped. "
            "Run without --skip-invalid to see why."
        )
    return DataError(
        f"{inputs} is empty or all zero: there is no non-zero entry. "
        "Check the path, and that --columns names the right value column."
    )


def counted(number: int, noun: str, plural: str = "") -> str:
    """For a message: "1 file", or "1,200 files"."""
    return f"1 {noun}" if number == 1 else f"{number:,} {plural or noun + 's'}"


def check_seed(seed: object) -> int | None:
    if seed is None:
        return None
    if not isinstance(seed, numbers.Integral) or isinstance(seed, bool) or int(seed) < 0:
        raise OptionError(f"seed must be a whole number from 0, not {seed!r}.")
    return int(seed)


def check_count(name: str, count: object) -> int:
    if not isinstance(count, numbers.Integral) or isinstance(count, bool) or int(count) < 1:
        raise OptionError(f"{name} must be a whole number from 1, not {count!r}.")
    return int(count)
