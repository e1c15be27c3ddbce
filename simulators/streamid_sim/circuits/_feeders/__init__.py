"""The circuits that ship with the package, and generators of more."""
