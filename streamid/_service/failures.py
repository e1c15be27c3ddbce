"""The failures of the service's surroundings."""

from streamid._core.errors import StreamidError


class BrokerError(StreamidError):
    """Kafka cannot be reached, or refuses something that is needed."""


class StateError(StreamidError):
    """The stored state cannot be used, and must not be overwritten."""


class ListenError(StreamidError):
    """The HTTP server cannot have its address."""
