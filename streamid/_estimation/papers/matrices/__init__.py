"""Methods that estimate every entry of the admittance matrix."""
