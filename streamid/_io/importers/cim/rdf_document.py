"""The objects of a CIM RDF/XML file. A DTD is refused, so no entity is ever expanded or fetched."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from xml.parsers import expat

from streamid._core.errors import InputError
from streamid._io.text.opening import first_bytes
from streamid._io.text.text_file import TextFile

MAX_BYTES = 256 << 20
MAX_DEPTH = 8  # CIM needs three levels, and five with compound values
MAX_VALUE_LENGTH = 1 << 16

_RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns# "
_DECLARED_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding=["']([A-Za-z][\w.-]*)""")
_CHUNK = 1 << 20


@dataclass(slots=True, eq=False)
class Resource:
    """One object. Its `values` are named without their class: `r` stands for `ACLineSegment.r`."""

    kind: str
    key: str
    line: int
    values: dict[str, str] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.values.get("name") or self.mrid

    @property
    def mrid(self) -> str:
        return self.values.get("mRID") or self.key

    def fault(self, cause: str) -> InputError:
        return InputError(f"line {self.line}: {self.kind} {self.name!r}: {cause}")

    def number(self, name: str, default: float | None = None) -> float:
        if name not in self.values:
            if default is None:
                raise self.fault(f"it has no {name}")
            return default
        try:
            value = float(self.values[name])
        except ValueError:
            value = math.nan
        if not abs(value) < 1e18:
            raise self.fault(f"its {name} {self.values[name][:40]!r} is not a number")
        return value

    def positive(self, name: str) -> float:
        if (value := self.number(name)) <= 0:
            raise self.fault(f"its {name} is not above zero")
        return value

    def pair(self, real: str, imaginary: str, default: float | None = None) -> complex:
        return complex(self.number(real, default), self.number(imaginary, default))

    def flag(self, name: str, default: bool) -> bool:
        word = self.values.get(name, str(default)).lower()
        if word not in ("true", "false", "1", "0"):
            raise self.fault(f"its {name} {word[:40]!r} is not true or false")
        return word in ("true", "1")

    def choice(self, name: str) -> str:
        """The member of an enumeration, such as `A` for `...#SinglePhaseKind.A`."""
        return self.values.get(name, "").rpartition(".")[2]


class Document:
    def __init__(self, path: Path, encoding: str | None) -> None:
        declared = _DECLARED_ENCODING.match(first_bytes(path, 200))
        if declared and not declared[1].lower().startswith(b"utf"):
            encoding = declared[1].decode()
        self._resources = _Parser(TextFile(path, encoding)).resources()
        self.by_kind: dict[str, list[Resource]] = {}
        for resource in self._resources.values():
            self.by_kind.setdefault(resource.kind, []).append(resource)
        self._pointing: dict[tuple[str, str], dict[str, list[Resource]]] = {}
        systems = self.all("CoordinateSystem")
        self.is_from_opendss = any(one.values.get("crsUrn", "").startswith("OpenDSS") for one in systems)

    def all(self, *kinds: str) -> list[Resource]:
        return [resource for kind in kinds for resource in self.by_kind.get(kind, [])]

    def optional(self, resource: Resource, name: str) -> Resource | None:
        return self.follow(resource, name) if name in resource.values else None

    def follow(self, resource: Resource, name: str) -> Resource:
        if (target := self._resources.get(resource.values.get(name, ""))) is None:
            raise resource.fault(f"its {name} is not in this file")
        return target

    def pointing_at(self, key: str, kind: str, name: str) -> list[Resource]:
        """The objects of a kind whose value `name` is this key, in the order of their numbers."""
        if (kind, name) not in self._pointing:
            found = self._pointing[kind, name] = {}
            numbered = sorted(
                self.all(kind), key=lambda r: r.number("sequenceNumber", r.number("endNumber", 0))
            )
            for resource in numbered:
                found.setdefault(resource.values.get(name, ""), []).append(resource)
        return self._pointing[kind, name].get(key, []) if key else []

    def terminals(self, equipment: Resource, count: int) -> list[Resource]:
        terminals = self.pointing_at(equipment.key, "Terminal", "ConductingEquipment")
        if len(terminals) < count:
            raise equipment.fault(f"it needs {count} terminals, and has {len(terminals)}")
        return terminals[:count]


class _Parser:
    def __init__(self, file: TextFile) -> None:
        self._file = file
        self._found: dict[str, Resource] = {}
        self._current = Resource("", "", 0)
        self._depth, self._text = 0, ""
        self._short_names: dict[str, str] = {}
        parser = self._expat = expat.ParserCreate(namespace_separator=" ")
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = self._characters, self._refuse_dtd

    def resources(self) -> dict[str, Resource]:
        too_large = InputError(f"the file is larger than the limit of {MAX_BYTES >> 20} MB")
        if self._file.path.stat().st_size > MAX_BYTES:
            raise too_large
        length = 0
        try:
            with self._file.opened() as stream:
                while text := stream.read(_CHUNK):
                    self._expat.Parse(
                        text.rstrip("\x1a") if length else text.lstrip("\ufeff \t\n").rstrip("\x1a")
                    )
                    if (length := length + len(text)) > MAX_BYTES:
                        raise too_large
            self._expat.Parse("", True)
        except expat.ExpatError as error:
            place = f"line {error.lineno}, column {error.offset + 1}"
            raise InputError(
                f"{place}: not valid XML, or cut short: {expat.ErrorString(error.code)}"
            ) from error
        return self._found

    def _fault(self, cause: str) -> InputError:
        return InputError(f"line {self._expat.CurrentLineNumber}: {cause}")

    def _refuse_dtd(self, *_: object) -> None:
        raise self._fault("the file has a DOCTYPE, which CIM does not use; remove it")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self._depth += 1
        if self._depth == 3:
            self._text = _key(attributes[_RDF + "resource"]) if _RDF + "resource" in attributes else ""
        elif self._depth == 2:
            line = self._expat.CurrentLineNumber
            key = _key(
                attributes.get(_RDF + "about") or attributes.get(_RDF + "ID") or f"object {len(self._found)}"
            )
            self._current = self._found.setdefault(key, Resource(tag.rpartition(" ")[2], key, line))
        elif self._depth > MAX_DEPTH:
            raise self._fault(f"the XML is nested more than {MAX_DEPTH} deep")
        elif self._depth == 1 and tag != _RDF + "RDF":
            raise self._fault("this XML is not CIM: it does not start with rdf:RDF")

    def _characters(self, text: str) -> None:
        if self._depth == 3:
            self._text += text
            if len(self._text) > MAX_VALUE_LENGTH:
                raise self._fault(f"a value is longer than the limit of {MAX_VALUE_LENGTH:,} characters")

    def _end(self, tag: str) -> None:
        if self._depth == 3:
            name = self._short_names.get(tag) or self._short_names.setdefault(tag, re.split("[ .]", tag)[-1])
            text = self._text.strip()
            if name == "name" and not text.isascii():
                text = self._file.name(text, f"line {self._expat.CurrentLineNumber}")
            # The first counts: OpenDSS writes a line's g0ch as a second b0ch.
            self._current.values.setdefault(name, text)
        self._depth -= 1


def _key(reference: str) -> str:
    """
    >>> _key("urn:uuid:7A"), _key("#_7A"), _key("_7A")
    ('7A', '7A', '7A')
    """
    return reference.removeprefix("urn:uuid:").lstrip("#_")
