"""Differentiable tuberculosis models. The public API is the names in `__init__.pyi`."""

import os
import sys

import lazy_loader

from . import _notebook
from ._version import __version__ as __version__
from .inference import _saving
from .numerics.xla._precision import use_float64 as _use_float64

# Importing JAX takes a second, so the command puts it off until there is work to do.
if not (sys.argv and os.path.basename(sys.argv[0]) == "tbjax" and {"--help", "--version"} & set(sys.argv)):
    _use_float64()


def _write_fit_folder(*arguments: object) -> None:
    from .formats.fit_folder._folder import save_any

    save_any(*arguments)  # type: ignore[arg-type]


def _write_projection(*arguments: object) -> None:
    from .formats._projection_folder import save_projection

    save_projection(*arguments)  # type: ignore[arg-type]


def _show_model(model: object, form: str) -> str | None:
    from .paper._notebook import show_model

    return show_model(model, form)  # type: ignore[arg-type]


# Imports point one way. Only here do they go up: for `save`, and for a model's equations in a notebook.
_saving.write_folder = _write_fit_folder
_saving.write_projection = _write_projection
_notebook.show_model = _show_model

# Names load on first use, so that neither a script nor `tbjax --help` waits for libraries it does not need.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
