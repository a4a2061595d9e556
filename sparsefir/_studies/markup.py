"""HTML as a tree. Text and attributes are escaped when it is written, so never by hand."""

from collections.abc import Iterable, Sequence
from typing import TypeAlias
from xml.etree.ElementTree import Element, fromstring, tostring

Content: TypeAlias = "Element | str | Iterable[Content] | None"

BLANK = "\N{EN DASH}"


def tag(name: str, /, *content: Content, **attributes: object) -> Element:
    """Return an element. In attributes, ``class_`` is ``class`` and ``a_b`` is ``a-b``."""
    element = Element(name)
    for key, value in attributes.items():
        if value is not None:
            element.set(key.rstrip("_").replace("_", "-"), str(value))
    _fill(element, content)
    return element


def table(header: Sequence[Content], rows: Iterable[Sequence[Content]], kind: str = "") -> Element:
    head = tag("thead", tag("tr", (tag("th", cell, scope="col") for cell in header)))
    body = tag("tbody", (tag("tr", (tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body, class_=kind or None), class_="scroll")


def inline_svg(file: bytes) -> Element:
    """Return an SVG file as a part of a page, which needs no namespaces."""
    root = fromstring(file)
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
        element.attrib = {name.rpartition("}")[2]: value for name, value in element.items()}
    root[:] = [child for child in root if child.tag != "metadata"]
    return root


def printable(text: str) -> str:
    return "".join(each if each.isprintable() else " " for each in text)


def document(root: Element) -> str:
    return "<!DOCTYPE html>\n" + tostring(root, encoding="unicode", method="html") + "\n"


def duration(seconds: float | None) -> str:
    """Return a time to three figures, in the unit that suits it."""
    if seconds is None:
        return BLANK
    if 0 < seconds < 0.9995:
        return f"{1000 * seconds:.3g} ms"
    return f"{seconds:.3g} s" if seconds < 100 else f"{seconds:,.0f} s"


def _fill(element: Element, content: Content) -> None:
    if isinstance(content, Element):
        element.append(content)
    elif isinstance(content, str):
        text = printable(content)
        if len(element):
            element[-1].tail = (element[-1].tail or "") + text
        else:
            element.text = (element.text or "") + text
    elif content is not None:
        for each in content:
            _fill(element, each)
