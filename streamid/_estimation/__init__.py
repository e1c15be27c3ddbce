"""Moments in, a network out."""
