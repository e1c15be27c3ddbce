"""Records, and the models that a service would publish of them, written without running the engine."""

from streamid._core.messages import CapacitorState, MeterPlace, SwitchState
from streamid._network.elements import Capacitor, Line, Switch
from streamid._network.phase_wires import positive_sequence_ohm
from tests.monitoring.stage import line, model


def model_of(records, second=0, switched=(), **fields):
    """As recorded, but for the elements named in `switched`."""
    network = records.network

    def state(one):
        closed = one.in_service != (one.name in switched)
        return {"closed": closed, "recorded_closed": one.in_service, "probability": 0.999}

    wires = network.all(Line).values()
    usual = {
        "terminals": [f"{meter.device}.a" for meter in records.meters],
        "meters": [MeterPlace(device=meter.device, bus=meter.bus) for meter in records.meters],
        "lines": [
            line(*one.buses, positive_sequence_ohm(one).real, name=one.name)
            for one in wires
            if not isinstance(one, Switch)
        ],
        "switches": [
            SwitchState(name=one.switch or one.name, from_=one.start.bus, to=one.end.bus, **state(one))
            for one in wires
            if isinstance(one, Switch) or one.switch
        ],
        "capacitors": [
            CapacitorState(name=one.name, bus=one.port.bus, **state(one))
            for one in network.all(Capacitor).values()
        ],
    }
    return model([], second, **usual | fields).model_copy(update={"method": "records"})
