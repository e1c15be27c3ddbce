"""CIM XML for distribution grids (IEC 61968-13), as OpenDSS's `export cim100` writes it."""
