"""One input partition and its state topic, with the clock and the stored bytes in the test's hands."""

from streamid._service.checkpoints.checkpoint import Checkpoint
from streamid._service.checkpoints.codec import load
from streamid._service.checkpoints.store import Key, Store
from streamid._service.configuration.config import Config
from streamid._service.scheduling.fleet import Fleet, Record
from streamid._service.scheduling.shard import Shard
from streamid._service.status import ServiceStatus
from tests.service.runs import by_grid

PART_BYTES = 8000


class Partition:
    """Keeps what shards commit, and gives each new one all of it. A record takes a second.

    With `aside`, a grid stays behind its overdue fit until the test has it taken back.
    """

    def __init__(self, aside=None, for_large=None, **settings):
        self.input, self.outputs, self.state = [], [], {}
        self.settled, self._threads = 0, {"aside": aside, "for_large": for_large}
        self.restart(**settings)

    def restart(self, reference=None, group_offset=0, **settings):
        config, self.service_status = Config(**{"checkpoint_s": 25} | settings), ServiceStatus()
        self.fleet = Fleet(config, self.service_status, lambda _: reference, **self._threads)
        self.shard = Shard(0, self.fleet, Store("group", 0, PART_BYTES), config, self.service_status)
        self.shard.open(self.state, group_offset, len(self.input))
        self.replayed = len(self.input) - self.shard.position
        self.send([])

    def send(self, records):
        self.input += [Record(0, len(self.input) + k, *record) for k, record in enumerate(records)]
        self.commit()
        while self.shard.position < len(self.input):
            self.shard.take(self.input[self.shard.position :][:3], self.shard.position)
            self.commit()

    def fall_silent(self):
        self.shard.catch_up(len(self.input), 1e6)
        self.commit()

    def commit(self, **options):
        if transaction := self.shard.transaction(self.shard.position, **options):
            self.outputs += transaction.outputs
            self.settled = transaction.position
            written = self.state | {Key.parse(key.encode()): value for key, value in transaction.state}
            self.state = {key: value for key, value in written.items() if value is not None}

    def damage(self, grid, slot):
        key = Key("group", 0, grid, slot, 0)
        self.state[key] = self.state[key][:-1] + bytes([self.state[key][-1] ^ 1])

    def stored(self, grid, slot):
        parts = [self.state[key] for key in sorted(self.state) if key[2:4] == (grid, slot)]
        return Checkpoint(**load(b"".join(parts)))

    def newer_slot(self, grid):
        return max((0, 1), key=lambda slot: self.stored(grid, slot).offset)

    @property
    def published(self):
        return by_grid(self.outputs)
