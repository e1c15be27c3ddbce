"""The parts of `streamid compare`."""
