"""The sets of scenarios that can run together."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from .._errors import ParameterError
from ._programme import reaches_nobody
from ._scenario import Scenario, clash
from ._simulator import Mix

_MOST_PACKAGES = 64


def does_something(scenario: Scenario) -> bool:
    return not all(map(reaches_nobody, scenario.changes))


def compatible_sets(scenarios: Sequence[Scenario], most: int | None = None) -> Iterator[tuple[int, ...]]:
    """The places of their members, the smallest sets first."""
    places = [place for place, scenario in enumerate(scenarios) if does_something(scenario)]
    pairs = {
        (one, other)
        for one, other in itertools.combinations(places, 2)
        if not clash(scenarios[one].changes, scenarios[other].changes)
    }
    sets: list[tuple[int, ...]] = [(place,) for place in places]
    for _ in range(most or len(places)):
        yield from sets
        sets = [(*own, new) for own in sets for new in places if all((old, new) in pairs for old in own)]


def largest_sets(scenarios: Sequence[Scenario]) -> list[tuple[int, ...]]:
    """Those that no other scenario could join."""
    sets = list(compatible_sets(scenarios))
    contained = {own[:place] + own[place + 1 :] for own in sets for place in range(len(own))}
    return [own for own in sets if own not in contained]


def package_mixes(scenarios: Sequence[Scenario], are_packaged: bool, periods: int = 1) -> dict[str, Mix]:
    """Each scenario in full, and then each package. A scenario that does nothing is the baseline itself."""

    def whole(members: Sequence[int]) -> Mix:
        return Mix(np.ones((len(scenarios), periods)), np.isin(np.arange(len(scenarios)), members) * 1.0)

    mixes = {own.name: whole([place] if does_something(own) else []) for place, own in enumerate(scenarios)}
    packages = (own for own in compatible_sets(scenarios) if len(own) > 1) if are_packaged else ()
    for count, members in enumerate(packages, 1):
        name = " + ".join(scenarios[place].name for place in members)
        if name in mixes:
            raise ParameterError(f"A scenario has the name of the package {name!r}. Rename it.")
        if count > _MOST_PACKAGES:
            raise ParameterError(
                f"These scenarios make more than {_MOST_PACKAGES} packages. Give fewer, compare them without "
                "packages, or let a funding plan search their mixes."
            )
        mixes[name] = whole(members)
    return mixes
