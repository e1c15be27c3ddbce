"""Radial grids with junctions that have no meter."""
