import json
import re
from pathlib import Path

import numpy as np
import pytest

from streamid._core.errors import InputError
from streamid._core.messages import Event, Line, Matrix, Model, Reduction, SwitchState, Wcwf
from streamid._io.decoding.kafka_records import decode_grid
from streamid._io.exporters.model_file import read_model
from streamid._service.kafka.message_parts import assemble_model, fitted_event, split_model


def model_of(size, seed):
    row, col = np.indices((size, size)).reshape(2, -1).tolist()
    g_s, b_s = np.random.default_rng(seed).normal(size=(2, size * size)).tolist()
    entries = {"row": row, "col": col, "g_s": g_s, "b_s": b_s}
    names = [str(k) for k in range(size)]
    return Model(
        grid="north",
        id=f"model {seed}",
        method="wcwf",
        time=seed,
        status="ready",
        terminals=names,
        admittance=Matrix(row=row[:9], col=col[:9], g_s=g_s[:9], b_s=b_s[:9]),
        wcwf=Wcwf(rank=size, **entries),
        reduced={"parts": Reduction(terminals=names, admittance=Matrix(**entries))},
        lines=[
            Line(from_="0", to=to, r_ohm=1 / 3, x_ohm=2 / 3, r_std_ohm=0.01, x_std_ohm=0.01) for to in names
        ],
    )


def test_a_model_that_fits_goes_whole():
    model = model_of(5, 1)
    assert split_model(model, 10_000, 0) == [("north", model.model_dump_json().encode())]


@pytest.mark.parametrize("limit_bytes", [4000, 30_000, 200_000])
def test_parts_fit_and_give_the_model_back(limit_bytes):
    model = model_of(60, 1)
    records = split_model(model, limit_bytes, 0)
    assert max(len(value) for _, value in records) <= limit_bytes
    assert records[-1][0] == "north"
    assert assemble_model("north", dict(records)) == model
    for key, _ in records[:-1]:
        with pytest.raises(InputError):
            decode_grid(key.encode())


def test_the_lines_and_the_sparse_matrix_stay_in_the_model_if_they_can():
    head = json.loads(split_model(model_of(60, 1), 30_000, 0)[-1][1])
    assert (len(head["lines"]), len(head["admittance"]["row"]), head["wcwf"]["row"]) == (60, 9, [])
    assert head["wcwf"]["rank"] == 60


def test_a_half_written_model_leaves_the_one_before_whole():
    newest = dict(split_model(model_of(60, 1), 30_000, 1))
    newest.update(split_model(model_of(60, 2), 30_000, 0)[:-1])
    assert assemble_model("north", newest) == model_of(60, 1)
    newest.update(split_model(model_of(60, 3), 30_000, 1)[:1])
    with pytest.raises(InputError, match="missing or replaced"):
        assemble_model("north", newest)


def test_a_model_of_many_lines_is_put_together_by_export_and_by_the_manuals_recipe(tmp_path):
    buses = [f"bus {k}" for k in range(3000)]
    switch = SwitchState(name="tie", from_="0", to="1", closed=True, recorded_closed=False, probability=0.9)
    small = model_of(5, 1)
    lines = [small.lines[0].model_copy(update={"to": bus}) for bus in buses]
    north = small.model_copy(update={"lines": lines, "unsupplied": buses, "switches": [switch]})
    records, others = (
        split_model(north.model_copy(update={"grid": g}), 20_000, 0) for g in ("north", "west")
    )
    assert max(len(value) for _, value in records) <= 20_000
    assert json.loads(records[-1][1])["switches"] == [switch.model_dump()]

    mixed = [value for pair in zip(records, others, strict=True) for _, value in pair]
    (tmp_path / "topic.json").write_bytes(b"\n".join(mixed))
    read = read_model(tmp_path / "topic.json", "north")
    assert (read.lines, read.unsupplied, read.switches) == (lines, buses, [switch])

    manual = (Path(__file__).parents[2] / "docs/operations.md").read_text(encoding="utf-8")
    recipe, newest = {}, {key: json.loads(value) for key, value in records}
    exec(re.search(r"```python\n(def whole.*?)```", manual, re.S)[1], recipe)
    assert Model.model_validate(recipe["whole"](newest["north"], newest, north.id)) == north


def test_an_alarm_that_lists_too_many_buses_still_goes_out():
    buses = [f"bus {k}" for k in range(30_000)]
    fields = {
        "grid": "north",
        "id": "1",
        "kind": "topology_change",
        "time": 1,
        "detected_at": 2,
        "summary": ".",
    }
    alarm = Event(names=["breaker"], buses=buses, lost_supply=buses, **fields)
    assert fitted_event(alarm, 1_000_000) == alarm.model_dump_json().encode()
    cut = Event.model_validate_json(value := fitted_event(alarm, 100_000))
    assert 40_000 < len(value) <= 100_000
    assert (cut.truncated, cut.names, cut.lost_supply) == (True, ["breaker"], buses[: len(cut.buses)])
