"""Finds the cause of a failure, however a runner has wrapped it."""

import re

from beam_sketch.core.errors import DataError, OptionError

# A remote worker's exception arrives as the text of its traceback.
_OURS = re.compile(
    r"beam_sketch\.[\w.]+Error: (.+?)(?: \[while running |\n\s*\n|\n\s+at |\n?\Z)", re.DOTALL
)
_NO_EXTRA = re.compile(r"(AWS|GCP) dependencies are not installed")
_ANY = re.compile(r"^[\w.]+(?:Error|Exception): .*", re.MULTILINE)


def _without_step(message: str) -> str:
    return message.partition(" [while running ")[0].strip()


def is_interruption(error: BaseException | None) -> bool:
    """Beam turns a Ctrl-C within a step into an error of its own."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error is not None


def explain(error: BaseException) -> str:
    text = str(error)
    if isinstance(error, DataError | OptionError):
        return _without_step(text)
    if match := _OURS.search(text):
        return _without_step(match[1])
    if match := _NO_EXTRA.search(text):
        return f"that store needs more packages. Install beam-sketch's extra `{match[1].lower()}`."
    if isinstance(error, MemoryError):
        return "out of memory. Ask for fewer samples, or run on a cluster with --runner."
    if isinstance(error, OSError):
        return f"{_without_step(text)}. Check the path, its permissions and the free space."
    causes = _ANY.findall(text) or [f"{type(error).__name__}: {text}"]
    return f"the job failed: {_without_step(causes[-1])[:1000]}\nAdd --verbose to see Beam's log."
