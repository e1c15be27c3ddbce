"""The network as OpenDSS's own primitive matrices give it: what meters read, and what has supply."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from streamid_sim._types import Complexes, Indices, Mask, Reals, SimulationError
from streamid_sim.circuits._solver.engine import PHASES, Engine
from streamid_sim.circuits._solver.loads import Loads

# A quantity that is linear in the node voltages: a sum of (factor, element, conductor). It is the current
# into that conductor of the element or, where the element is "", the voltage at that node.
Channel = list[tuple[complex, str, int]]

SOURCE = "vsource.source"
# Holds nodes without supply at ground, as nothing else may.
_LEAK_S = 1e-7


class Network:
    """Follows the engine's circuit as its elements are switched or change their taps."""

    def __init__(self, engine: Engine, loads: Loads) -> None:
        self._engine, self._loads = engine, loads
        self.nodes = engine.node_names()
        names = engine.names("line", "transformer", "autotrans", "reactor", "capacitor", "fault", "vsource")
        self.connections = {name: engine.connection(name) for name in names}
        self.open = {name: phases for name in names if (phases := engine.open_phases(name))}
        self._at_bus: dict[str, list[str]] = defaultdict(list)
        for name, connection in self.connections.items():
            for bus in dict.fromkeys(connection.buses):
                self._at_bus[bus].append(name)
        nodes = [connection.nodes.ravel() for connection in self.connections.values()]
        self._rows = np.concatenate([each.repeat(len(each)) for each in nodes])
        self._columns = np.concatenate([np.tile(each, len(each)) for each in nodes])
        self._siemens = np.zeros(len(self._rows), complex)
        parts = np.split(self._siemens, np.cumsum([len(each) ** 2 for each in nodes])[:-1])
        self._primitives = {x: y.reshape(len(z), -1) for x, y, z in zip(names, parts, nodes, strict=True)}
        self._changed = set(names)
        self._paths = {name: self._conducting(name) for name in names}
        self._is_phase = np.array([number in PHASES for _, number in self.nodes])
        self.unsupplied = self._find_unsupplied()

    def switch(self, name: str, closed: bool, phases: str) -> None:
        self._engine.run(*self._engine.switching(name, closed, phases))
        self.open[name] = self._engine.open_phases(name)
        self.open = {name: phases for name, phases in self.open.items() if phases}
        self._paths[name] = self._conducting(name)
        self.unsupplied = self._find_unsupplied()
        self.mark_changed(name)

    def mark_changed(self, name: str) -> None:
        self._changed.add(name)

    def refresh(self) -> bool:
        """After a solution, read the matrices that have changed; say whether there were any."""
        changed, self._changed = self._changed, set()
        for name in changed:
            self._primitives[name][:] = self._engine.primitive(name)
        return bool(changed)

    def _conducting(self, name: str) -> Indices:
        """(2, paths): pairs of nodes, of which either supplies the other through the element."""
        connection = self.connections[name]
        nodes = connection.nodes
        if name.startswith("transformer.") and connection.phases == 1:
            # A centre-tapped secondary has its second half on the winding's last conductor.
            pairs = [(nodes[0, 0], node) for node in nodes[1:].ravel() if node != nodes[0, 1]]
        else:
            closed = [k for k, x in enumerate(connection.letters()) if x not in self.open.get(name, "")]
            pairs = [(nodes[0, k], far[k]) for far in nodes[1:] for k in closed]
        return np.array([pair for pair in pairs if all(pair)], int).reshape(-1, 2).T

    def _find_unsupplied(self) -> Mask:
        """(nodes,): phases with no closed path to a source, whatever voltage is induced or fed back."""
        fed = np.concatenate(
            [x.nodes[0] for name, x in self.connections.items() if name.startswith("vsource.")]
        )
        starts, ends = np.concatenate(list(self._paths.values()), axis=1)
        graph = sparse.coo_array((np.ones(len(starts)), (starts, ends)), shape=(len(self.nodes),) * 2)
        island = connected_components(graph, directed=False)[1]
        return np.asarray(self._is_phase & ~np.isin(island, island[fed]))

    def unsupplied_share(self) -> Reals:
        """(loads,): the part of each load that has no supply."""
        loads = self._loads
        cut = self.unsupplied[loads.ends].any(axis=0)
        return np.asarray(np.bincount(loads.owner, loads.share * cut, len(loads.names)), float)

    def meter_channels(self, bus: str, element: str) -> dict[str, tuple[Channel, Channel]]:
        """By phase: the voltage at `bus`, and the current from there into `element`.

        With no element, the current is that into all lines and transformers at the bus.
        """
        if bus not in self._at_bus:
            raise SimulationError(f"{self._engine.master} has no bus {bus!r}")
        names = [name for name in self._at_bus[bus] if name != SOURCE]
        if element and element not in names:
            raise SimulationError(f"{element} is not at bus {bus}, which has {', '.join(names)}")
        found: dict[str, tuple[Channel, Channel]] = {}
        for name in [element] if element else [x for x in names if len(set(self.connections[x].buses)) > 1]:
            for conductor, node in enumerate(self.connections[name].nodes.ravel().tolist()):
                at, number = self.nodes[node]
                if at == bus and number in PHASES:
                    found.setdefault(PHASES[number], ([(1, "", node)], []))[1].append((1, name, conductor))
        return dict(sorted(found.items()))

    def matrix(self, channels: Sequence[Channel]) -> "sparse.csr_array[np.complex128, tuple[int, int]]":
        """(channels, nodes): takes the node voltages to the channels' values."""
        rows: list[int] = []
        columns: list[int] = []
        values: list[complex] = []
        for row, channel in enumerate(channels):
            for factor, name, index in channel:
                nodes = self.connections[name].nodes.ravel().tolist() if name else [index]
                rows += [row] * len(nodes)
                columns += nodes
                values += (factor * self._primitives[name][index]).tolist() if name else [factor]
        return sparse.csr_array(
            (np.array(values, np.complex128), (rows, columns)), (len(channels), len(self.nodes))
        )

    def sensitivities(
        self, channels: sparse.csr_array, voltages: Complexes, kva: Complexes, source_a: Complexes
    ) -> Reals:
        """(2 loads + 2, 2 channels): derivatives at a solution, the real and imaginary part in turn.

        They are taken by each load's kW and kvar, and by the real and imaginary part of a factor on the
        source, whose Norton current is `source_a`. Only the loads' currents are linearised: any sum of these
        derivatives obeys the network's equations exactly.
        """
        loads, size = self._loads, len(self.nodes)
        by_real, by_imaginary, by_kw, by_kvar = loads.linearised(voltages, kva)
        plus, minus = loads.ends
        dead = np.flatnonzero(self.unsupplied)
        rows = np.concatenate([self._rows, dead, plus, minus, plus, minus])
        columns = np.concatenate([self._columns, dead, plus, minus, minus, plus])
        linear = np.concatenate([self._siemens, np.full(len(dead), _LEAK_S)])
        along_real, along_imaginary = [
            np.concatenate([turn * linear, each, each, -each, -each])
            for turn, each in ((1, by_real), (1j, by_imaginary))
        ]
        # The transpose is factored, so that the work is one solution per channel and not one per load.
        transposed = _real_form(rows, columns, along_real, along_imaginary, (size, size)).T.tocsc()[2:, 2:]
        reads = channels.tocoo()
        wanted = _real_form(reads.row, reads.col, reads.data, 1j * reads.data, (channels.shape[0], size))
        response = np.zeros((2 * size, 2 * channels.shape[0]))
        response[2:] = splu(transposed).solve(wanted.toarray()[:, 2:].T)

        fed = self.connections[SOURCE].nodes[0]
        nodes = np.concatenate([plus, minus, fed])
        causes = np.concatenate([loads.owner, loads.owner, np.full(len(fed), len(kva))])
        first = np.concatenate([-by_kw, by_kw, source_a])
        second = np.concatenate([-by_kvar, by_kvar, 1j * source_a])
        return np.asarray(_real_form(nodes, causes, first, second, (size, len(kva) + 1)).T @ response)


def _real_form(
    rows: Indices, columns: Indices, first: Complexes, second: Complexes, shape: tuple[int, int]
) -> sparse.coo_array:
    """The real matrix that takes pairs (x, y) to the real and imaginary part of `first` x + `second` y."""
    values = np.concatenate([first.real, first.imag, second.real, second.imag])
    places = (
        np.concatenate([2 * rows, 2 * rows + 1] * 2),
        np.concatenate([2 * columns] * 2 + [2 * columns + 1] * 2),
    )
    return sparse.coo_array((values, places), shape=(2 * shape[0], 2 * shape[1]))
