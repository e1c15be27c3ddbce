"""A model's significant corrections, written into the utility's own files."""
