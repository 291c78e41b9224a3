"""One layout for how the public objects print, in a terminal and in a notebook."""

import sys
from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm


class Described:
    """Prints as a title above labelled lines. Users' names stay text in the HTML."""

    def _describe(self) -> tuple[str, dict[str, str]]:
        """The title, and the text of each line by its label."""
        raise NotImplementedError

    def __repr__(self) -> str:
        title, lines = self._describe()
        width = max(map(len, lines), default=0)
        return "\n".join([title, *(f"  {label:<{width}}  {text}" for label, text in lines.items())])

    def _repr_html_(self) -> str:
        title, lines = self._describe()
        cell = 'style="text-align:left"'
        rows = "".join(
            f"<tr><th {cell}>{escape(label)}</th><td {cell}>{escape(text)}</td></tr>" for label, text in lines.items()
        )
        return f'<div class="tex2jax_ignore mathjax_ignore"><b>{escape(title)}</b><table>{rows}</table></div>'


def counted(count: int, noun: str) -> str:
    """'1 task', '2 tasks'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def progress_bar(label: str, total: int, unit: str, wanted: bool | None) -> "tqdm":
    """A tqdm bar. Unless `wanted` says otherwise, it shows on a terminal and in a notebook."""
    from tqdm.auto import tqdm

    if wanted is None:
        wanted = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(total=total, desc=label, unit=unit, disable=not wanted)
