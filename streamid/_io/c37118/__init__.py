"""IEEE C37.118 without I/O: bytes in, configurations and readings out."""
