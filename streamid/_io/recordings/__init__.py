"""Any number of files as one stream of frames."""
