"""The JSON that pandapower writes, read as plain data: its own loader imports whatever module a file names."""
