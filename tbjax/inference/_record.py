"""A fit as plain JSON, and back. Loading builds only the classes listed here, and runs nothing from the file."""

import base64
import dataclasses
import inspect
import math
import warnings
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import transforms

from ..core._errors import FitError, TbjaxWarning
from ..core._model import Model, require_model
from ..core._schedules import Campaign, Intervention, PiecewiseLinear, Product, Ramp, Seasonal, Steps
from ..data._series import Series
from ..models._file import FileModel, model_from_text
from ..models._formulas import as_file
from ..models._natural_history_age import NaturalHistoryAge
from ..models._registry import BUILT_IN
from ..solve._system import Settings
from ._equations import first_difference, signature
from ._result import Fit
from ._search import Search
from ._setup import Setup
from ._target import Target
from ._trend import Course, Trend
from ._uncertainty import Uncertainty

FORMAT = 1
_OWN: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        Fit,
        Setup,
        Search,
        Uncertainty,
        Settings,
        Target,
        Series,
        Trend,
        Course,
        Campaign,
        Intervention,
        PiecewiseLinear,
        Product,
        Ramp,
        Seasonal,
        Steps,
    )
}
_NUMPYRO: dict[str, Any] = {
    name: kind
    for module, base in ((dist, dist.Distribution), (transforms, transforms.Transform))
    for name, kind in vars(module).items()
    if isinstance(kind, type) and issubclass(kind, base)
}
_ATTRIBUTES = {"base_distribution": "base_dist"}
_DERIVED = {"validate_args", "covariance_matrix", "precision_matrix", "domain"}
_LONGEST_LIST = 300  # longer arrays are packed


def encode(value: Any) -> Any:
    if isinstance(value, jax.Array | np.ndarray):
        array = np.asarray(value)
        array = array if array.dtype == bool else array.astype("<f8")
        readable = array.size <= _LONGEST_LIST and not np.isinf(array).any()
        content = (
            {"values": array.ravel().tolist()}
            if readable
            else {"base64": base64.b64encode(array.tobytes()).decode()}
        )
        return {"type": "array", "dtype": array.dtype.str, "shape": list(array.shape), **content}
    if isinstance(value, np.generic):
        return encode(value.item())
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [encode(item) for item in value]
    if isinstance(value, tuple):
        return {"type": "tuple", "items": [encode(item) for item in value]}
    if isinstance(value, dict):
        return {"type": "mapping", "items": {key: encode(item) for key, item in value.items()}}
    if isinstance(value, Model):
        return _encode_model(value)
    name = type(value).__name__
    if _OWN.get(name) is type(value):
        return {"type": name} | {
            f.name.lstrip("_"): encode(getattr(value, f.name)) for f in dataclasses.fields(value)
        }
    if _NUMPYRO.get(name) is type(value):
        wanted = [
            p
            for p in inspect.signature(type(value).__init__).parameters.values()
            if p.kind == p.POSITIONAL_OR_KEYWORD
        ][1:]
        found = {
            p.name: getattr(value, _ATTRIBUTES.get(p.name, p.name), ...)
            for p in wanted
            if p.name not in _DERIVED
        }
        if all(item is not ... for item in found.values()):
            return {
                "type": "numpyro",
                "class": name,
                "arguments": {key: encode(item) for key, item in found.items()},
            }
    raise FitError(f"A {name} cannot be saved. Use NumPyro's own distributions and tbjax's own schedules.")


def _encode_model(model: Model) -> dict[str, Any]:
    key = next((key for key, kind in BUILT_IN.items() if kind is type(model)), None)
    text = None if key else model._definition.text if isinstance(model, FileModel) else as_file(model)
    state = {"parameters": encode(model.parameters), "initial": encode(np.asarray(model._initial_array()))}
    return {
        "type": "model",
        "name": model._name,
        "built_in": key,
        "file": text,
        "signature": None if key or text else encode(signature(model)),
        "bands": encode(getattr(model, "bands", None) if key else None),
        **state,
    }


def decode(item: Any, model: Model | None) -> Any:
    if isinstance(item, list):
        return [decode(entry, model) for entry in item]
    if not isinstance(item, dict):
        return item
    kind = item["type"]
    if kind == "array":
        dtype: Any = {"|b1": bool, "<f8": "<f8"}[item["dtype"]]
        flat = (
            np.array(item["values"], dtype)
            if "values" in item
            else np.frombuffer(base64.b64decode(item["base64"]), dtype)
        )
        return flat.reshape(item["shape"]).copy()
    if kind == "float":
        return float(item["value"])
    if kind == "tuple":
        return tuple(decode(item["items"], model))
    if kind == "mapping":
        return {key: decode(entry, model) for key, entry in item["items"].items()}
    if kind == "model":
        return _decode_model(item, model)
    if kind == "numpyro":
        return _NUMPYRO[item["class"]](
            **{key: decode(entry, model) for key, entry in item["arguments"].items()}
        )
    # A field that a record lacks was added since, and its default means what that record meant.
    names = [f.name for f in dataclasses.fields(_OWN[kind]) if f.name.lstrip("_") in item]
    return _OWN[kind](**{name: decode(item[name.lstrip("_")], model) for name in names})


def _decode_model(item: dict[str, Any], given: Model | None) -> Model:
    parameters, saved = decode(item["parameters"], None), _saved_model(item)
    if given is not None:
        _check_equations(item, saved, given)
    elif saved is None:
        raise FitError(
            f"the flows of {item['name']} could not be written as formulas. Pass model={item['name']}() to load_fit"
        )
    return (given or saved).replace(**parameters).with_initial(decode(item["initial"], None))


def _saved_model(item: dict[str, Any]) -> Any:
    if item["bands"]:
        return NaturalHistoryAge.with_bands(decode(item["bands"], None))
    if item["built_in"]:
        return BUILT_IN[item["built_in"]]()
    return model_from_text(item["file"], item["name"]) if item["file"] else None


def _check_equations(item: dict[str, Any], saved: Model | None, given: Model) -> None:
    require_model(given, "load_fit")
    given = given.replace(**decode(item["parameters"], None))
    if saved is not None:
        expected = signature(saved.replace(**given.parameters))
    elif (expected := decode(item.get("signature"), None)) is None:
        warnings.warn(
            f"This fit holds no record of its equations, so {given._name} cannot be checked against them.",
            TbjaxWarning,
            stacklevel=2,
        )
        return
    if difference := first_difference(expected, signature(given)):
        raise FitError(
            f"{given._name} does not have the equations of {item['name']}, which was fitted. They differ in "
            f"{difference}. Pass the model as it was, or leave model= out"
        )
