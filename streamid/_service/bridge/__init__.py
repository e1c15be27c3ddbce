"""From PMUs, concentrators and openPDC to the input topic."""
