"""What a parser has read and what it has had to leave out."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(slots=True)
class Counts:
    """Totals since the start. A reading is one PMU's part of one data frame."""

    data_frames: int = 0
    skipped_bytes: int = 0  # in no frame with a right checksum
    bad_configurations: int = 0
    unconfigured_frames: int = 0  # dropped: no configuration that fits came in time
    bad_time_frames: int = 0  # dropped: the fraction of the second makes no sense
    restamped_frames: int = 0  # kept, and spread over their second
    invalid_readings: int = 0  # missing: STAT says absent, in error or under test
    unsynchronised_readings: int = 0  # missing: STAT or the time quality says that the clock is off
