"""One layout for how the public objects print, in a terminal and in a notebook."""

import sys
from collections.abc import Hashable, Sequence
from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd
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
        wanted = is_watched()
    return tqdm(total=total, desc=label, unit=unit, disable=not wanted)


def is_watched() -> bool:
    """Whether this process writes to a terminal or runs a notebook. Having imported ipykernel proves nothing."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


def label_index(labels: Sequence[Hashable]) -> "pd.Index":
    """Users' labels as an index. With pyarrow, pandas' own strings can't hold the lone surrogates of a file's name."""
    import pandas as pd

    try:
        return pd.Index(list(labels), tupleize_cols=False)
    except UnicodeEncodeError:
        return pd.Index(list(labels), dtype=object, tupleize_cols=False)
