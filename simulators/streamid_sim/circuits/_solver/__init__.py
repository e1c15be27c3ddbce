"""Steps a circuit through time with OpenDSS."""
