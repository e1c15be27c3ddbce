"""The page of `streamid report`."""
