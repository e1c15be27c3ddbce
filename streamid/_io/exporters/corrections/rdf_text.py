"""A CIM file's text, changed in place so that all else stays as its owner wrote it."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple
from xml.parsers import expat
from xml.sax.saxutils import escape, quoteattr

from streamid._io.importers.cim.rdf_document import MAX_BYTES, _key
from streamid._io.text.opening import first_bytes
from streamid._io.text.text_file import TextFile

_TAG = re.compile(rb"""<(?:[^>"']|"[^"]*"|'[^']*')*>""")
_DECLARED = re.compile(r"""\A(\s*<\?xml[^>]*encoding=["'])(?!utf-8["'])([\w.-]+)""", re.IGNORECASE)


class Link(NamedTuple):
    """A value that points at an object, or at a member of an enumeration."""

    target: str


@dataclass
class _Node:
    """An XML element, from the byte `start` up to `stop`. Its closing tag is at `closing`."""

    tag: str
    attributes: dict[str, str]
    start: int
    closing: int = 0
    stop: int = 0
    children: list[_Node] = field(default_factory=list)

    def attribute(self, name: str) -> tuple[str, str] | None:
        """Its full name and its value."""
        return next((one for one in self.attributes.items() if one[0].endswith(f":{name}")), None)

    @property
    def name(self) -> str:
        return re.split("[:.]", self.tag)[-1]


class RdfText:
    """Objects go by their keys in a `Document`, which must have accepted the file first."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        declared = _DECLARED.match(first_bytes(path, 200).decode("latin-1"))
        if declared and not declared[2].lower().startswith("utf"):
            encoding = declared[2]
        with TextFile(path, encoding).opened() as stream:
            text = stream.read(MAX_BYTES).lstrip("\ufeff \t\n").rstrip("\x1a")
            self._newline = b"\r\n" if stream.newlines == "\r\n" else b"\n"
        self._text = _DECLARED.sub(r"\1utf-8", text).encode()
        self._root = self._parsed()
        self._objects: dict[str, list[_Node]] = {}
        for node in self._root.children:
            if named := node.attribute("about") or node.attribute("ID"):
                self._objects.setdefault(_key(named[1]), []).append(node)
        self._rdf = self._root.tag.removesuffix("RDF")
        self._splices: dict[tuple[int, int, str], str] = {}

    def _parsed(self) -> _Node:
        parser, above = expat.ParserCreate("utf-8"), [_Node("", {}, 0)]

        def tag_end(start: int) -> int:
            found = _TAG.match(self._text, start)
            assert found is not None
            return found.end()

        def start(tag: str, attributes: dict[str, str]) -> None:
            above.append(_Node(tag, attributes, parser.CurrentByteIndex))
            above[-2].children.append(above[-1])

        def end(_: str) -> None:
            node = above.pop()
            node.closing = node.stop = tag_end(node.start)
            if self._text[node.stop - 2 : node.stop] != b"/>":
                node.closing, node.stop = parser.CurrentByteIndex, tag_end(parser.CurrentByteIndex)

        parser.StartElementHandler, parser.EndElementHandler = start, end
        parser.Parse(self._text, True)
        return above[0].children[0]

    def _properties(self, key: str, name: str) -> list[_Node]:
        return [child for node in self._objects[key] for child in node.children if child.name == name]

    def _prefix(self, key: str) -> str:
        return "".join(self._objects[key][0].tag.rpartition(":")[:2])

    def _element(self, tag: str, value: str | Link) -> str:
        if isinstance(value, Link):
            return f"<{tag} {self._rdf}resource={quoteattr(value.target)}/>"
        return f"<{tag}>{escape(value)}</{tag}>"

    def target(self, key: str, name: str) -> str:
        """Of one of an object's links, as it is written."""
        return (self._properties(key, name)[0].attribute("resource") or ("", ""))[1]

    def set(self, key: str, tag: str, value: str | Link) -> None:
        """`tag` is such as `ACLineSegment.r`. It is added if the object lacks it."""
        found = self._properties(key, tag.rpartition(".")[2])
        for node in found:
            self._splices[node.start, node.stop, ""] = self._element(node.tag, value)
        if not found:
            place = next(node for node in self._objects[key] if node.children).children[-1].stop
            self._splices[place, place, tag] = f"\n  {self._element(self._prefix(key) + tag, value)}"

    def remove(self, key: str, name: str | None = None) -> None:
        """A property, or else the object."""
        for node in self._properties(key, name) if name else self._objects[key]:
            self._splices[node.start, node.stop, ""] = ""

    def add(self, kind: str, mrid: str, values: dict[str, str | Link], like: str) -> Link:
        """A new object, identified in the manner of the object `like`."""
        node, prefix = self._objects[like][0], self._prefix(like)
        attribute, given = node.attribute("about") or node.attribute("ID") or ("", "")
        identifier = given.removesuffix(like) + mrid
        lines = [
            f"<{prefix}{kind} {attribute}={quoteattr(identifier)}>",
            *(f"  {self._element(prefix + tag, value)}" for tag, value in values.items()),
            f"</{prefix}{kind}>\n",
        ]
        self._splices[self._root.closing, self._root.closing, mrid] = "\n".join(lines)
        return Link("#" * attribute.endswith(":ID") + identifier)

    def content(self) -> bytes:
        """In UTF-8."""
        parts, done = [], 0
        for (start, stop, _), text in sorted(self._splices.items(), key=lambda splice: splice[0][:2]):
            parts += [self._text[done:start], text.encode()]
            done = stop
        return b"".join([*parts, self._text[done:]]).replace(b"\n", self._newline)
