"""A grid as buses and named elements. Importers, estimators, exporters and the page all use it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import NamedTuple, TypeVar

from streamid._core.arrays import Complexes
from streamid._core.caching import cached_property
from streamid._core.frames import PHASES
from streamid._network.elements import GROUND, Element, Line

OfKind = TypeVar("OfKind", bound=Element)


class Bus(NamedTuple):
    """`nominal_v` is from phase to neutral, and 0 where it is not known. `position` is on the owner's map."""

    name: str
    nominal_v: float = 0.0
    position: tuple[float, float] | None = None


@dataclass(frozen=True, eq=False)
class Network:
    """Every bus that an element names is among `buses`. Parallel elements and loops need no special care."""

    buses: tuple[Bus, ...] = ()
    elements: tuple[Element, ...] = ()
    _: KW_ONLY
    equivalent: bool = False  # a single-phase equivalent, whose conductor 1 stands for the positive sequence
    origin: str = ""  # the format that it was read from
    catalogue: Mapping[str, Complexes] = field(default_factory=dict)  # ohms per metre, by `Line.code`
    notes: tuple[str, ...] = ()  # what its file holds that is left out or simplified

    @classmethod
    def of(cls, elements: Iterable[Element], *, equivalent: bool = False, origin: str = "") -> Network:
        """With the buses that these elements name."""
        elements = tuple(elements)
        names = dict.fromkeys(bus for element in elements for bus in element.buses)
        return cls(tuple(map(Bus, names)), elements, equivalent=equivalent, origin=origin)

    def __bool__(self) -> bool:
        return bool(self.elements)

    def all(self, kind: type[OfKind]) -> dict[int, OfKind]:
        """The elements of a class, by their places in `elements`. A switch is a line too."""
        return {k: element for k, element in enumerate(self.elements) if isinstance(element, kind)}

    @cached_property
    def bus_index(self) -> dict[str, int]:
        return {bus.name: k for k, bus in enumerate(self.buses)}

    @cached_property
    def conductors(self) -> dict[str, tuple[int, ...]]:
        """Those that each bus has, without ground."""
        found: dict[str, set[int]] = {bus.name: set() for bus in self.buses}
        for element in self.elements:
            for port in element.ports:
                found[port.bus].update(port.conductors)
        return {bus: tuple(sorted(conductors - {GROUND})) for bus, conductors in found.items()}

    def phase_name(self, conductor: int) -> str:
        """As a terminal names it: empty in a single-phase equivalent, and `n` for a neutral."""
        return "" if self.equivalent else PHASES[conductor - 1] if 1 <= conductor <= len(PHASES) else "n"

    @cached_property
    def _buses_by_name(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for bus in self.buses:
            found.setdefault(bus.name.casefold(), []).append(bus.name)
        return found

    def find_bus(self, name: str) -> str | None:
        """The bus that a user means by a name in any letter case."""
        alike = [name] if name in self.bus_index else self._buses_by_name.get(name.casefold(), [])
        return alike[0] if len(alike) == 1 else None

    @cached_property
    def element_names(self) -> dict[str, list[int]]:
        """The elements that go by each name in lower case, with and without their kind before it."""
        found: dict[str, list[int]] = {}
        for k, element in enumerate(self.elements):
            name = element.name.casefold()
            bare = name.partition(".")[2] or name
            kinds = {element.kind.value, *(["line"] if isinstance(element, Line) else [])}
            for spelling in {name, bare, *(f"{kind}.{each}" for kind in kinds for each in (name, bare))}:
                found.setdefault(spelling, []).append(k)
        return found

    def find_elements(self, name: str) -> list[int]:
        """Those that a user may mean by `L58` or `line.l58`."""
        return self.element_names.get(name.casefold(), [])

    def with_elements(self, changed: Mapping[int, Element]) -> Network:
        return replace(self, elements=tuple(changed.get(k, one) for k, one in enumerate(self.elements)))
