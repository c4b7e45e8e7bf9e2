"""The errors that tbjax raises. Each message names the cause and, where there is one, the remedy."""

import difflib
from collections.abc import Iterable

from ._printable import printable


class TbjaxError(Exception):
    """Base of every error that tbjax raises on purpose."""

    def __str__(self) -> str:
        return printable(str(self.args[0])) if self.args else ""  # KeyError would add quotation marks


class ModelError(TbjaxError, ValueError):
    """A model's definition is wrong, or does not suit the question asked of it."""


class ParameterError(TbjaxError, ValueError):
    """A parameter, initial size or option has a value that it may not have."""


class UnknownNameError(TbjaxError, KeyError, AttributeError):
    """There is no parameter, compartment, flow or model of this name."""


class SolveError(TbjaxError):
    """The equations could not be integrated."""


class EquilibriumError(TbjaxError):
    """The equilibrium or threshold asked for does not exist or was not found."""


class DataError(TbjaxError, ValueError):
    """A table or series cannot be read or used as it is."""


class FitError(TbjaxError):
    """A fit could not be set up, run, saved or loaded."""


class TbjaxWarning(UserWarning):
    """A result was returned, but it needs a second look."""


def suggest(name: object, known: Iterable[str], most: int = 30) -> str:
    """A sentence with the nearest known name, and the list of them."""
    names = list(known)
    if not names:
        return "There are none."
    wanted = str(name)[:100].casefold()
    folded = {candidate.casefold(): candidate for candidate in reversed(names)}
    near = [folded[match] for match in difflib.get_close_matches(wanted, folded, n=1, cutoff=0.5)]
    listed = ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
    return (f"Did you mean {near[0]!r}? " if near else "") + f"Choose from: {listed}."


def unknown(kind: str, name: object, known: Iterable[str], where: str = "") -> UnknownNameError:
    place = f" in {where}" if where else ""
    return UnknownNameError(f"Unknown {kind} {name!r}{place}. {suggest(name, known)}")
