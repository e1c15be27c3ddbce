"""Readings from many devices in, frames in time order out."""
