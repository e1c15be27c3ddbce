"""Files of readings, each presented as named columns."""
