"""What saves time, memory or bytes on a grid with records changes none of its results."""

import numpy as np
import pytest
from streamid_sim.circuits import HAMLET

from streamid._core.frames import MISSING
from streamid._detection.limits import Limits
from streamid._engine.records.frame_intake import Intake
from streamid._estimation.records.fitting.scratch import drop_scratch
from streamid._service.checkpoints.codec import dump
from streamid._service.checkpoints.saver import Saver
from streamid._service.checkpoints.store import Store
from streamid._service.configuration.config import Config
from streamid._service.scheduling.fleet import Fleet
from streamid._service.scheduling.pipeline import Pipeline
from streamid._service.status import ServiceStatus
from tests.engine.support import frames_of
from tests.records.grids import records_of
from tests.service import hamlet

BY_RECORDS = {"method": "records"}


@pytest.fixture(scope="module")
def frames():
    return frames_of(hamlet.simulation(60, ()).record())


def learnt(frames):
    pipeline = Pipeline("grid", Config(**BY_RECORDS), records_of(HAMLET.master, HAMLET.meters))
    pipeline.accept(frames)
    pipeline.advance()
    return pipeline


def test_the_short_way_through_the_intake_gives_the_same_rows(frames, monkeypatch):
    frames = frames[np.arange(1500)]
    frames.v[52, 0], frames.i[103, 1], frames.v[150:160, 2], frames.i[207, 0] = MISSING, MISSING, 0, 1e12
    frames.v[300:305, 3], frames.i[300:305, 3] = frames.v[299, 3], frames.i[299, 3]
    frames.v[350, 4], frames.i[350, 4] = frames.v[349, 4], frames.i[349, 4]
    frames.v[400:700, 5] = frames.i[400:700, 5] = MISSING

    def taken():
        intake, done, seen = Intake.of(frames.terminals, Limits(0.02, len(frames.terminals), 0.1)), 0, []
        while done < len(frames):
            rows = intake.take(frames[done : done + 5])
            done += rows.taken
            seen.append((*rows, intake.last, intake.newest, intake.presence.silent))
        return seen

    quick = taken()
    monkeypatch.setattr(Intake, "_is_plain", lambda *_: False)
    np.testing.assert_equal(quick, taken())
    assert any(one[-1].any() for one in quick)


def test_a_checkpoint_does_not_grow_with_the_frames_since_the_refresh(frames):
    pipeline, since = learnt(frames[:2800]), frames[2800:2990]
    before = len(dump(pipeline.state.snapshot()))
    pipeline.accept(since)
    pipeline.advance()
    assert len(dump(pipeline.state.snapshot())) - before < (since.v.nbytes + since.i.nbytes) / 3


def test_dropped_results_are_freed_and_come_back_the_same(frames):
    model = learnt(frames[:2800]).state.engine._tracker._monitor.model

    def results():
        return model.at.term_outputs, model.mean.slopes, model.mean.of_loads

    before = results()
    drop_scratch(model)
    assert not any(old is new for old, new in zip(before, results(), strict=True))
    np.testing.assert_equal(before, results())


@pytest.mark.parametrize(
    ("settings", "longest_s"), [({}, 60), (BY_RECORDS, 300), (BY_RECORDS | {"checkpoint_s": 60}, 60)]
)
def test_a_grid_with_records_is_saved_less_often_unless_the_interval_is_given(settings, longest_s):
    config, status = Config(**settings), ServiceStatus()
    fleet = Fleet(config, status)
    saver, saved_s = Saver(fleet, Store("group", 0, 8000), config, status, None), []
    saver._save = lambda grid, *_: saver._due_s.pop(grid) and []
    fleet.unsaved["grid"] = 0
    for now_s in range(3000):
        if due := saver.due(now_s, save_all=False):
            saver.save(due, 0, False, now_s)
            saved_s.append(now_s)
    assert 0.7 * longest_s <= np.diff(saved_s).min() <= np.diff(saved_s).max() <= longest_s
