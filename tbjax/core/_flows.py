"""Flows: the one thing a model has to define."""

import dataclasses
from collections.abc import Iterable
from typing import Any


@dataclasses.dataclass(frozen=True)
class Flow:
    """`rate` people per unit time leave `source` for `target`; None is the outside.

    Flows that share a name add up when observed, and `also` lists further names to count this one under.
    Between vector compartments `rate` is a vector, or a matrix whose entry [i, j] goes from group i to j.
    """

    name: str
    source: str | None
    target: str | None
    rate: Any
    also: tuple[str, ...] | str = ()

    @property
    def names(self) -> tuple[str, ...]:
        others = (self.also,) if isinstance(self.also, str) else self.also
        return tuple(dict.fromkeys((self.name, *others)))

    @property
    def _label(self) -> str:
        return f"{self.name!r} ({self.source or 'outside'} -> {self.target or 'outside'})"


class Infection(Flow):
    """A flow of new infections: what enters F in the next-generation method."""


def with_rates(flows: Iterable[Flow], rates: Iterable[Any]) -> list[Flow]:
    return [dataclasses.replace(flow, rate=rate) for flow, rate in zip(flows, rates)]
