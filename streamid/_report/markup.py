"""HTML and SVG as a tree, whose serialiser escapes every name and note."""

from __future__ import annotations

from xml.etree.ElementTree import Element

Markup = Element


def tag(name: str, /, *content: Markup | str | None, **attributes: str | float) -> Markup:
    """
    >>> from xml.etree.ElementTree import tostring
    >>> tostring(tag("p", "a < b", tag("br"), "c", class_="x", data_k=1.0), method="html")
    b'<p class="x" data-k="1">a &lt; b<br>c</p>'
    """
    element = Element(name)
    for key, value in attributes.items():
        element.set(
            key.rstrip("_").replace("_", "-"), value if isinstance(value, str) else f"{round(value, 1):g}"
        )
    for part in content:
        if isinstance(part, Element):
            element.append(part)
        elif part and len(element):
            element[-1].tail = (element[-1].tail or "") + part
        elif part:
            element.text = (element.text or "") + part
    return element


def drawing(width: float, height: float, label: str, *content: Markup, kind: str) -> Markup:
    return tag(
        "svg", *content, viewBox=f"0 0 {width:g} {height:g}", role="img", aria_label=label, class_=kind
    )
