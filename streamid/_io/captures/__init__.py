"""Packet captures of C37.118."""
