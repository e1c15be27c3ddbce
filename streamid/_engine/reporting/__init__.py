"""Estimates and verdicts as models and events."""
