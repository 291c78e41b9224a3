"""The sizes beyond which a table is refused."""

from .._errors import InputError

LIMITS = {
    "bytes": 2_000_000_000,
    "bytes when unpacked": 500_000_000,
    "rows": 50_000_000,
    "columns": 100_000,
    "cells": 1_000_000_000,
    "grid points": 50_000_000,
    "grid values": 400_000_000,
}
LETTERS_SHOWN = 60  # of a name or a cell, in a message
WIDE = "Either its line ends are lost, or it is a wide table: give it a row for each trial and time."


def check_size(what: str, size: float, unit: str, advice: str = "Split it, or thin it out.") -> None:
    """Refuse `what` if its size, in one of the units of `LIMITS`, is beyond the limit."""
    if not size <= LIMITS[unit]:
        raise InputError(f"{what} has {size:,.0f} {unit}, but the limit is {LIMITS[unit]:,}. {advice}")
