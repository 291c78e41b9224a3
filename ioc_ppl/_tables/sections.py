"""Text that holds several tables, one below the other, as Vicon's exports do."""

import re
from typing import NamedTuple

from .._errors import InputError, quoted
from .layout import Layout, find_layout
from .request import Request

# A title alone on its line, such as "Trajectories", and the sampling rate alone on the next.
_TITLE = re.compile(rb"\n([A-Z][A-Za-z ]{2,40})[,;\t]*\n\d+[,;\t]*\n")


class Section(NamedTuple):
    data: bytes
    skipped: int  # the lines above it
    layout: Layout


def find_section(name: str, data: bytes, request: Request) -> Section:
    """The one table that has the wanted columns, which in most files is the whole."""
    titles = list(_TITLE.finditer(b"\n" + data))
    if len(titles) < 2:
        return Section(data, 0, find_layout(name, data, request))
    found, errors = {}, []
    for title, end in zip(titles, [*(title.start() for title in titles[1:]), len(data)], strict=True):
        own, skipped = data[title.start() : end], data.count(b"\n", 0, title.start())
        try:
            section = Section(own, skipped, find_layout(name, own, request, skipped))
            found[f"{title[1].decode()} (row {skipped + 1})"] = section
        except InputError as error:
            errors.append(error)
    if not found:
        raise InputError(f"No section of {name} has all the columns. " + " ".join(map(str, errors)))
    if len(found) > 1:
        raise InputError(
            f"{name} has several sections that could be the table: {quoted(found)}. "
            "Give the columns' whole names, or keep one section."
        )
    return found.popitem()[1]
