"""A model with axes of strata. It holds its base and all the axes, so their order changes only that of the labels."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from ..._errors import ModelError
from ...numerics._types import A, Shape
from .._flows import Flow
from .._model import Model, derived_sizes, layout_of, outputs_at, packed, with_values
from .._parameters import ParameterInfo
from .._state import State
from ..arguments._groups import Groups
from ..schedules._schedule import Value, shape_of
from ._axes import Along, StrataGrid
from ._derived import Derived
from ._per_head import Arrays, FlowsOf
from ._sharing import Roles, Sharing, is_shared, own_groups


class Ends(NamedTuple):
    """Of one of the base's flows, or of one of an event."""

    names: tuple[str, ...]
    counted_in: str  # its target, or else its source


@dataclasses.dataclass(frozen=True)
class Strata:
    """All of a stratification but its numbers that can vary."""

    grid: StrataGrid
    roles: Roles
    ends: tuple[Ends, ...]
    shapes: tuple[tuple[str, Shape], ...]  # of the base's parameters, before any was given by stratum
    along: tuple[tuple[str, Along], ...]  # of those that were
    extras: tuple[tuple[str, ParameterInfo], ...]  # the parameters of the axes


class Stratified(Derived):
    _extras: tuple[Value, ...]
    _strata: Strata = eqx.field(static=True)

    @property
    def compartments(self) -> dict[str, ArrayLike]:  # type: ignore[override]
        grid = self._strata.grid
        return {
            name: divided(np.asarray(size, float), grid, grid.along(name))
            for name, size in self._base.compartments.items()
        }

    @property
    def infected(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(self._base.infected)

    @property
    def varying(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(name for name in self._base.varying if name not in dict(self._strata.along))

    @property
    def groups(self) -> Groups:  # type: ignore[override]
        layout = layout_of(self._base)
        return _groups(self._strata, tuple(zip(layout.names, layout.shapes)), own_groups(self._base))

    @property
    def parameter_info(self) -> dict[str, ParameterInfo]:
        return super().parameter_info | dict(self._strata.extras)

    @property
    def parameters(self) -> dict[str, Value]:
        return self._base.parameters | self._of_the_axes

    @property
    def _of_the_axes(self) -> dict[str, Value]:
        return dict(zip(dict(self._strata.extras), self._extras))

    def _store(self, values: Mapping[str, Value]) -> None:
        extras = self._of_the_axes
        object.__setattr__(self, "_extras", tuple(values.get(name, old) for name, old in extras.items()))
        super()._store({name: value for name, value in values.items() if name not in extras})

    def flows(self, y: State) -> list[Flow]:
        return super().flows(y) + self._sharing(y).moves()

    def _shared_out(self, flows_of: FlowsOf, y: State) -> list[Flow]:
        return self._sharing(y).flows(flows_of)

    def _base_at(self, y: State) -> tuple[Model, dict[str, Array]]:
        parameters, sizes = self._sharing(y).at_first_point()
        return with_values(packed(self._base), parameters), sizes

    def _outputs_at(self, y: State) -> list[Array]:
        def values(base: Model, sizes: dict[str, Array]) -> list[Flow]:
            found = outputs_at(base, State(layout_of(base), sizes))
            return [Flow("output", None, None, jnp.asarray(value, float)) for value in found]

        sharing = self._sharing(y)
        if is_shared(sharing.parameters, sharing.grid):
            return [flow.rate for flow in values(*self._base_at(y))]
        return sharing.totals(values)

    def _derived_sizes(self) -> dict[str, Array]:
        if not (sizes := derived_sizes(self._base)):
            return {}
        if any(jnp.shape(size) != np.shape(self._base.compartments[name]) for name, size in sizes.items()):
            raise ModelError(f"An initial size of {self._name} follows a parameter that is given by stratum.")
        return {
            name: divided(size, self._strata.grid, self._strata.grid.along(name))
            for name, size in sizes.items()
        }

    def _sharing(self, y: State) -> Sharing:
        """Schedules are already evaluated."""
        base, grid = packed(self._base), self._strata.grid
        parameters = {
            name: grid.spread(jnp.asarray(value), *axes_of(self, name, jnp.shape(cast(Array, value))))
            for name, value in base.parameters.items()
        }
        return Sharing(
            grid, base, self._strata.roles, parameters, cast(Arrays, self._of_the_axes), dict(y.items())
        )


def strata_of(model: Stratified) -> Strata:
    return model._strata


def axes_of(model: Stratified, name: str, shape: Shape) -> tuple[Along, Shape]:
    """Those that a parameter of the base has now, and its shape in one stratum.

    `replace` lets any single number become one for each group of the largest compartment.
    """
    strata = model._strata
    own, along = dict(strata.shapes).get(name, shape), dict(strata.along).get(name)
    if shape in ((), own):
        return (), shape
    if along is None or math.prod(shape) != math.prod(own) * strata.grid.size(along):
        layout = layout_of(model)
        along = strata.grid.along(layout.names[layout.shapes.index(shape)])
    count = shape[0] // strata.grid.size(along)
    return along, (count,) if count > 1 else ()


def divided(size: A, grid: StrataGrid, along: Along) -> A:
    """Among the strata of these further axes, by their shares."""
    for a in along:
        size = (size[..., None] * np.array(grid.axes[a].shares)).reshape(-1)  # type: ignore[assignment]
    return size


@functools.lru_cache(maxsize=256)
def _groups(strata: Strata, compartments: tuple[tuple[str, Shape], ...], own: tuple[str, ...]) -> Groups:
    grid, shapes = strata.grid, dict(strata.shapes)
    labels = {name: grid.labels(own if shape else (), grid.along(name)) for name, shape in compartments}
    largest, of_flows = max(labels.values(), key=len), dict[str, set[tuple[str, ...]]]()
    for names, end in strata.ends:
        for name in names:
            of_flows.setdefault(name, set()).add(labels[end])
    for axis in grid.axes:
        of_flows[f"{axis.name}_move"] = {labels[name] for name in axis.compartments}
        labels[axis.parameter("mixing")] = labels[axis.parameter("infectiousness")] = axis.labels
        labels[axis.parameter("moves")] = tuple(f"{a.replace(',', '_')}_to_{b}" for a, b in axis.moves)
    of_parameters = {name: own for name, shape in shapes.items() if shape and own} | {
        name: grid.labels(own if shapes[name] else (), along) for name, along in strata.along
    }
    return Groups(
        largest,
        {name: kinds.pop() for name, kinds in of_flows.items() if len(kinds) == 1} | of_parameters | labels,
    )


def parameter_shapes(base: Model) -> tuple[tuple[str, Shape], ...]:
    return tuple((name, shape_of(value)) for name, value in packed(base).parameters.items())


def first_stratum(model: Stratified) -> Model:
    """The base, with each parameter as it is in the first stratum at time 0. It has the base's own shapes."""
    values = {}
    for name, value in packed(model._base).at(0.0).parameters.items():
        along, own = axes_of(model, name, shape_of(value))
        if along:
            values[name] = jnp.reshape(cast(Array, value), (*own, -1))[..., 0]
    return with_values(model._base, values)
