"""Run the notebooks, and store them with small outputs that say nothing of the machine or the time.

`make notebooks` refreshes them all, and `python notebooks/refresh.py notebooks/1_method.ipynb` only that one.
A notebook that fails, as the third does without its recordings, is left as it was.
"""

import base64
import io
import os
import re
import sys
import textwrap
from pathlib import Path

import nbclient
import nbformat
from PIL import Image

FOLDER = Path(__file__).parent
DPI, COLOURS, WIDTH = 80, 256, 110
# The kernel runs these lines first. Each warning then takes one line, and names no file.
STARTUP = [
    "import warnings",
    r"warnings.formatwarning = lambda text, kind, *_, **__: f'{kind.__name__}: {text}'.replace('\n', ' ') + '\n'",
    "import matplotlib",
    f"matplotlib.rcParams['figure.dpi'] = {DPI}",
]
# These are about the installed libraries. Any other warning may be about a result, and is kept.
UNRELATED = "FutureWarning", "DeprecationWarning", "TqdmWarning"
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}


def run(path):
    """The notebook with fresh outputs, ready to store."""
    notebook = nbformat.read(path, as_version=4)
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    if "IOC_PPL_REACHING" in environment:  # The kernel has another working directory.
        environment["IOC_PPL_REACHING"] = str(Path(environment["IOC_PPL_REACHING"]).resolve())
    arguments = [f"--IPKernelApp.exec_lines={line}" for line in STARTUP]
    client = nbclient.NotebookClient(notebook, timeout=None, extra_arguments=arguments)
    client.execute(cwd=str(path.parent), env=environment)

    notebook.metadata = nbformat.from_dict(METADATA)
    for cell in notebook.cells:
        cell.metadata.clear()
        if cell.cell_type == "code":
            cell.outputs = tidy(cell.outputs)
    return notebook


def tidy(outputs):
    """A cell's warnings, then what it printed, then what it displayed. So the timing of the streams leaves no trace."""
    streams = {
        name: "".join(output.text for output in outputs if output.get("name") == name) for name in ("stderr", "stdout")
    }
    streams["stderr"] = warnings_in(streams["stderr"])
    shown = [output for output in outputs if "data" in output and not any("widget" in kind for kind in output.data)]
    for output in shown:
        output.metadata.clear()
        if "image/png" in output.data:
            output.data["image/png"] = with_palette(output.data["image/png"])
    return [nbformat.v4.new_output("stream", name=name, text=text) for name, text in streams.items() if text] + shown


def warnings_in(text):
    """The warnings alone, without the progress bars and the notice about compiling."""
    found = [line for line in re.findall(r"[A-Z][A-Za-z]*Warning: [^\r\n]*", text) if not line.startswith(UNRELATED)]
    return "".join(textwrap.fill(line, WIDTH, subsequent_indent="    ") + "\n" for line in found)


def with_palette(picture):
    """The same PNG with indexed colours, which makes a plot about a third of the size."""
    image, file = Image.open(io.BytesIO(base64.b64decode(picture))).convert("RGB"), io.BytesIO()
    image.quantize(COLOURS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(file, "png", optimize=True)
    return base64.b64encode(file.getvalue()).decode()


if __name__ == "__main__":
    for path in [Path(name) for name in sys.argv[1:]] or sorted(FOLDER.glob("*.ipynb")):
        nbformat.write(run(path), path)
        print(f"{path.name}: {path.stat().st_size / 1000:.0f} kB", flush=True)
