"""Devices that are silent, frozen or in doubt."""
