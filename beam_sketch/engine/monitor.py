"""Metrics, for any runner."""

from apache_beam.metrics import Metrics

NAMESPACE = "beam_sketch"


def count(name: str, amount: int) -> None:
    """Beam ties a counter to the running step, so call this on the bundle's own thread."""
    if amount:
        Metrics.counter(NAMESPACE, name).inc(amount)


def observe(name: str, value: float) -> None:
    """A distribution holds whole numbers, so `name` ends in a unit that is fine enough."""
    Metrics.distribution(NAMESPACE, name).update(round(value))
