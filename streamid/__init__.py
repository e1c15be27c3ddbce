"""Admittance models and switching alarms from streaming phasors.

These names are the whole public API; docs/python.md describes them.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from streamid._core.errors import InputError, SettingsError, StreamidError
from streamid._core.frames import Frames
from streamid._core.messages import Event, Model
from streamid._core.settings import Settings

if TYPE_CHECKING:
    from streamid._engine.engine import Engine
    from streamid._engine.from_arrays import identify
else:
    # They bring in scipy, which would triple the time that a command takes to print its help.
    _LAZY = {"Engine": "streamid._engine.engine", "identify": "streamid._engine.from_arrays"}

    def __getattr__(name: str) -> object:
        if name not in _LAZY:
            raise AttributeError(f"module 'streamid' has no attribute {name!r}")
        return getattr(import_module(_LAZY[name]), name)

    def __dir__() -> list[str]:
        return __all__


__all__ = [
    "Engine",
    "Event",
    "Frames",
    "InputError",
    "Model",
    "Settings",
    "SettingsError",
    "StreamidError",
    "identify",
]
