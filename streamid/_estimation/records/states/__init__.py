"""Which switches are closed, and how the devices are wired."""
