from streamid._cli.rendering.model_text import Chronicle, describe_model
from streamid._cli.rendering.terminal import show
from streamid._core.messages import Calibration, Event, Line, Model, PhaseLabels, Shunt

START_S = 1_767_225_600


def line(start, end):
    return Line(from_=start, to=end, r_ohm=0.092213, x_ohm=1.5, r_std_ohm=0.00041, x_std_ohm=0.25)


def model(second=0, **fields):
    facts = {"grid": "g", "id": "0", "method": "likelihood", "status": "ready", "terminals": ["1", "2"]}
    return Model(time=START_S + second, **facts | fields)


def test_a_model_shows_only_the_sections_that_it_has():
    stds = {"quantity": "v", "angle_error_deg": 0, "ratio_std_percent": 0.02, "angle_std_deg": 0.01}
    full = model(
        frames=12_000,
        notes=["A note."],
        lines=[line("1", "変電所")],
        shunts=[Shunt(terminal="2", g_s=0, b_s=0.0025, g_std_s=2e-5, b_std_s=2e-5)],
        phase_labels=[PhaseLabels(bus="2", mapping={"a": "b", "b": "a", "c": "c"})],
        calibration=[
            Calibration(terminal=t, ratio_error_percent=e, **stds) for t, e in (("1", 0.01), ("2", 0.4))
        ],
        differences=[],
    )
    assert describe_model(full) == [
        "Grid g at 2026-01-01 00:00:00.000 UTC",
        "  Status  ready",
        "  Method  likelihood",
        "  Data    12,000 frames of 2 terminals",
        "",
        "Notes",
        "  A note.",
        "",
        "Lines (± one standard deviation)",
        "  From  To      R (ohm)            X (ohm)",
        "  1     変電所  0.09221 ± 0.00041  1.50 ± 0.25",
        "",
        "Shunts",
        "  Terminal  G (mS)         B (mS)",
        "  2         0.000 ± 0.020  2.500 ± 0.020",
        "",
        "Phase labels",
        "  Bus 2: label a is on phase b, label b is on phase a",
        "",
        "Instrument transformers with clear errors",
        "  Terminal  Channel  Ratio (%)      Angle (deg)",
        "  2         voltage  0.400 ± 0.020  0.000 ± 0.010",
        "",
        "Differences from the records",
        "  None.",
    ]
    assert len(describe_model(model())) == 4


def test_a_replay_tells_events_and_changes_but_not_every_model():
    times = {"time": START_S + 35.24, "detected_at": START_S + 35.44}
    messages = [
        model(10, status="learning", reason="Too little data."),
        model(20, lines=[line("1", "2")]),
        model(30, lines=[line("1", "2")]),
        Event(grid="g", id="1", kind="topology_change", summary="Line 2–3 closed.", **times),
        model(40, lines=[line("1", "2"), line("2", "3")]),
    ]
    chronicle = Chronicle()
    assert [text for message in messages for text in chronicle.entry(message)] == [
        "2026-01-01 00:00:10.000 UTC  Learning: Too little data.",
        "2026-01-01 00:00:20.000 UTC  Model ready, with 1 line.",
        "2026-01-01 00:00:35.240 UTC  Topology change: Line 2–3 closed. (decided after 0.20 s)",
        "2026-01-01 00:00:40.000 UTC  Model ready, with 2 lines.",
    ]
    assert chronicle.ending() == [
        "",
        "4 models and 1 event. The last model:",
        "",
        *describe_model(messages[-1]),
    ]


def test_names_stay_text(capsys):
    show(*describe_model(model(lines=[line("[red]:smile:[/]", "a\x1b[2J\nb")], notes=["bus \x9b2J"])))
    text = capsys.readouterr().out
    assert r"  [red]:smile:[/]  a\x1b[2J\nb  0.09221" in text
    assert r"bus \x9b2J" in text
