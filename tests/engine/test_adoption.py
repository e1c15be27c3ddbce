"""When fits are asked for and adopted, and what becomes of one that a switching outdates."""

import pytest
import streamid_sim as sim

from streamid import Engine, Event, Model, Settings
from streamid._engine.sequencer import Sequencer
from streamid._measurement.records import Records
from streamid._service.checkpoints.codec import dump
from tests.service.harness import frames_of
from tests.service.runs import FEEDER, RATE_HZ, TIE, records_of, scenario


def switched_at(*seconds):
    story = scenario(96, sim.Switching(seconds[0], [TIE], until_s=seconds[1] if seconds[1:] else 1e9))
    return frames_of(sim.simulate(story, seed=1))


@pytest.mark.parametrize("seconds", [(79.9,), (81,), (82.8,), (81, 81.8), (89.5,)])
def test_a_switching_around_a_fit_gives_the_same_messages_in_any_batches_and_no_outdated_model(seconds):
    frames, single, closed = switched_at(*seconds), Engine(), False
    messages = single.push(frames[:780])
    for row in range(780, len(frames)):
        for message in single.push(frames[row : row + 1]):
            messages.append(message)
            if isinstance(message, Event):
                assert (message.kind, message.detected_at) == ("topology_change", frames.time_s[row])
                closed = not closed
            else:
                assert len(message.lines) == 4 + closed
    assert sum(isinstance(message, Event) for message in messages) == len(seconds)
    assert isinstance(messages[-1], Model)
    assert Engine().push(frames) == messages


def test_a_model_comes_three_seconds_after_its_refresh_and_at_once_while_nothing_is_watched():
    frames, engine = switched_at(95), Engine()
    rows = [row for row in range(0, 700) if engine.push(frames[row : row + 1])]
    assert (rows[0], rows[-1]) == (10 * RATE_HZ, 63 * RATE_HZ)


def test_a_fit_changes_nothing_and_gives_the_same_again():
    sequencer = Sequencer("north", Settings(), Records())
    sequencer.offer(switched_at(81)[:820])
    sequencer.run()
    before = dump(sequencer.snapshot())
    assert sequencer.job().model == sequencer.job().model
    assert dump(sequencer.snapshot()) == before


def test_the_fingerprint_of_records_follows_their_content():
    same, renamed = records_of(FEEDER, name="a"), records_of(FEEDER, name="b")
    opened = Records(
        same.network.with_elements({0: records_of(FEEDER, name="a", closed=False).network.elements[0]})
    )
    assert same.fingerprint == records_of(FEEDER, name="a").fingerprint
    assert len({same.fingerprint, renamed.fingerprint, opened.fingerprint, Records().fingerprint}) == 4
