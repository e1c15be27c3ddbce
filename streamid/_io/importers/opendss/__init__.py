"""OpenDSS scripts: run by OpenDSS itself in a confined process, whose answer becomes a network."""
