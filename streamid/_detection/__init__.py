"""Frames and a model in, verdicts on what changed out."""
