"""The parts of `streamid demo`."""
