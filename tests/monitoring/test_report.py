"""The planner's report in Chromium, and its effects against OpenDSS."""

import pytest
from playwright.sync_api import expect
from streamid_sim import circuits

from streamid._core.messages import Stray
from streamid._io.exporters.corrections.record_edits import corrections_of
from streamid._io.importers.reference_file import read_reference
from streamid._report import voltage_effects
from tests.export.corrections.built import after, exact_model, run
from tests.importers.flows import solved, voltages, written

HAMLET = circuits.HAMLET.master
EDITS = {
    "Impedance from bus 1 to 2": "edit line.l2 length=1.8",
    "Impedance from bus 9 to 10": "edit line.l10 rmatrix=[.4|.1 .4|.1 .1 .4]",
    "Phase of load.d8a": "edit load.d8a bus1=8.3",
}
SWITCHING = "close line.tie 1", "open line.sw_end 1"


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return exact_model(HAMLET, after(HAMLET, tmp_path_factory.mktemp("built") / "grid.dss", *EDITS.values()))


@pytest.fixture
def show(page, tmp_path):
    """The page arrives alone, so a request for anything else fails the test."""

    def show(model, reference=HAMLET):
        said = run("report", model, reference, tmp_path / "report.html")
        page.set_content((tmp_path / "report.html").read_text("utf-8"))
        return said

    return show


@pytest.mark.parametrize(("first_order", "tolerance"), [(False, 0.01), (True, 0.08)])
def test_effects_are_those_in_opendss(model, monkeypatch, first_order, tolerance):
    if first_order:
        monkeypatch.setattr(voltage_effects, "MOST_ELEMENTS_SOLVED", 0)
    records = read_reference(HAMLET)
    ranking = voltage_effects.ranked(records, corrections_of(model, records))
    true = {}
    for title, edit in EDITS.items():
        dss = solved(HAMLET)
        before = voltages(dss)
        dss.Text.Command(edit)
        true[title] = max(((abs(v) - abs(before[node])) / 72 for node, v in voltages(dss).items()), key=abs)
    found = {entry.correction.title: entry.effect.percent for entry in ranking.entries}
    assert ranking.first_order == first_order
    assert found == pytest.approx(true, rel=tolerance)
    assert list(found) == sorted(true, key=lambda title: -abs(true[title]))


def test_switches_change_together_and_a_loss_of_supply_comes_first(tmp_path):
    records = read_reference(HAMLET)
    for edits, buses in ((SWITCHING, 0), (SWITCHING[1:], 2)):
        model = exact_model(HAMLET, after(HAMLET, tmp_path / "grid.dss", *edits, "edit line.l2 length=1.3"))
        entries = voltage_effects.ranked(records, corrections_of(model, records)).entries
        assert [entry.effect.resupplied for entry in entries] == [buses] * len(edits) + [0]
        assert entries[-1].correction.title.startswith("Impedance")


def test_each_correction_is_on_the_map_and_has_its_evidence(page, show, model):
    stray = Stray(device="m7", bus="12", likely_bus="11", summary="Meter m7 follows bus 11.")
    show(model.model_copy(update={"strays": [stray], "notes": ["No meter reads reactive power."]}))
    expect(page.locator("#verdict")).to_contain_text("in 4 places")
    expect(page.locator("#method")).to_contain_text("with and without")
    expect(page.locator("#limits")).to_contain_text("No meter reads reactive power.")
    titles = page.locator("article h3").all_text_contents()
    assert (set(titles[:3]), titles[3]) == (set(EDITS), "Meter m7 is not at bus 12")
    frame = page.locator(".map").bounding_box()
    for rank, title in enumerate(titles, 1):
        marker = page.locator(f'.marker[href="#c{rank}"]')
        expect(marker).to_contain_text(title)
        box = marker.bounding_box()
        assert 0 < box["x"] - frame["x"] < frame["width"] - box["width"]
        assert 0 < box["y"] - frame["y"] < frame["height"] - box["height"]

    longer = page.locator("article", has_text="bus 1 to 2")
    record, interval, zero = (
        longer.locator(name).first.evaluate("(e) => { const b = e.getBBox(); return [b.x, b.width]; }")
        for name in (".record", ".interval", ".axis")
    )
    recorded, estimated = (x + width / 2 - zero[0] for x, width in (record, interval))
    found = model.differences[0]
    assert estimated / recorded == pytest.approx(1.5, rel=0.01)
    assert interval[1] / estimated == pytest.approx(2 * 1.96 * found.r_std_ohm / found.r_ohm, rel=0.01)
    longer.locator("summary").click()
    expect(longer.get_by_role("row", name="line.l2")).to_contain_text("oh3_150")
    bars = [page.locator(name).bounding_box()["width"] for name in (".bar.found", ".bar.recorded")]
    assert bars[0] / bars[1] == pytest.approx(0.04 / 0.5, rel=0.01)
    page.set_viewport_size({"width": 390, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 390


def test_a_learning_model_gives_no_correction(page, show, model):
    assert "still learning" in show(model.model_copy(update={"status": "learning", "reason": "Too few."}))
    expect(page.locator("#verdict")).to_have_text(
        "The model is still learning, so no correction is given. Too few."
    )
    expect(page.locator("article, .marker")).to_have_count(0)
    expect(page.locator(".map")).to_be_visible()


def test_a_line_list_is_ranked_in_ohms_and_its_names_stay_text(page, show, tmp_path):
    name = "</title></svg><img src=x onerror=alert(1)><script>throw 1</script>"
    rows = "from,to,r_ohm,x_ohm,name\na,b,{},1,first\nb,{name},{},1,{name}\n"
    reference = written(tmp_path, rows.format(1, 1, name=name), "lines.csv")
    truth = written(tmp_path, rows.format(1.2, 2, name=name), "built.csv")
    show(exact_model(reference, truth, grid=name, notes=[name]), reference)
    expect(page.locator("article h3")).to_have_text(
        [f"Impedance from bus b to {name}", "Impedance from bus a to b"]
    )
    expect(page.locator("#method")).to_contain_text("they have no source")
    expect(page.locator("img, script")).to_have_count(0)
    assert name in page.title()
