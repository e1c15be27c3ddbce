"""pandapower's JSON, read as plain data: its own loader imports whatever module a file names."""
