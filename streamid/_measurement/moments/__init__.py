"""Frames in, means and covariances out."""
