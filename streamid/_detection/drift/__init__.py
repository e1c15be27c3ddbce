"""Slow change of impedances and gains."""
