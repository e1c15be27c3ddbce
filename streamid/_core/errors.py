"""A class per kind of failure that a user can mend."""


class StreamidError(Exception):
    """The base of every error that streamid raises on purpose; its text is meant for the user."""


class InputError(StreamidError, ValueError):
    """A file, record or array that cannot be used."""


class SettingsError(StreamidError, ValueError):
    """A configuration that cannot be used."""


class UnsupportedError(Exception):
    """The data cannot support a model. The text becomes a model's `reason`, so no caller sees this raised."""
