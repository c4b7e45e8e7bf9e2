"""The calls that go against the layers: a `save` method writes a folder, and `formats` imports what it saves.

The package's top, `tbjax/__init__.py`, fills them in, so that nothing here imports `formats`.
"""

from collections.abc import Callable

write_folder: Callable[..., None]
write_projection: Callable[..., None]
