"""OpenDSS's own power flow, and how far a network's is from it."""

from pathlib import Path

import numpy as np
import opendssdirect
import pytest

from streamid._network.nodal import NodalEquations
from streamid._network.power_flow import PowerFlow

TOLERANCE_PU = 1e-5
EVERY_KIND = Path(__file__).parent / "every_kind.dss"
SETTLE = ("solve maxiterations=100 maxcontroliter=100", "set controlmode=off tolerance=1e-10")
SMALL = """\
new circuit.small basekv=12.47 bus1=head
new line.L1 bus1=head bus2=Mill length=1 units=km
new line.L2 bus1=Mill.2 bus2=Farm.2 phases=1 length=2 units=km
new load.farm bus1=Farm.2 phases=1 kv=7.2 kw=100
"""

_CIRCUITS = Path(__file__).parents[3] / "shared/utility/circuits"
_MASTERS = {
    "campus": "campus/campus.dss",
    "ieee13": "13Bus/IEEE13Nodeckt.dss",
    "ieee34": "34Bus/ieee34Mod1.dss",
    "ieee123": "123Bus/IEEE123Switches.dss",
    "european": "LVTestCase/Master.dss",
    "ckt7": "ckt7/Master_ckt7.dss",
}
_absent = pytest.mark.skipif(not _CIRCUITS.exists(), reason="the public circuits are not here")
PUBLIC = [pytest.param(_CIRCUITS / path, id=name, marks=_absent) for name, path in _MASTERS.items()]


def written(folder, text, name="master.dss"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def solved(master):
    """OpenDSS with its controls settled, and then held."""
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Text.Commands([f'redirect "{master}"', *SETTLE])
    return dss


def voltages(dss):
    dss.Text.Command("solve")
    assert dss.Solution.Converged()
    nodes = [name.split(".") for name in dss.Circuit.AllNodeNames()]
    volts = np.array(dss.Circuit.AllBusVolts()).view(complex)
    return {(bus, int(conductor)): v for (bus, conductor), v in zip(nodes, volts, strict=True)}


def worst_pu(network, true_v):
    flow = PowerFlow.solve(NodalEquations.of(network))
    nominal_v = {bus.name: bus.nominal_v for bus in network.buses}
    return max(abs(flow.voltage(*node) - v) / nominal_v[node[0]] for node, v in true_v.items())


def by_name(network):
    return {element.name: element for element in network.elements}
