"""The ways in which state can fail to be written or read."""

from streamid._core.errors import StreamidError


class UnstorableError(StreamidError):
    """The state holds an object that the format has no place for."""


class DamagedStateError(StreamidError):
    """The bytes are not what was written."""


class NewerStateError(StreamidError):
    """The bytes are intact, and a later release wrote them."""
