"""Run the notebooks and keep their outputs, so that they show their pictures without being run.

make notebooks
make notebooks OPTIONS=3-fit-an-ode
"""

import base64
import io
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

FOLDER = Path(__file__).parent
_LONGEST_PAGE = 20_000  # characters; an animation is far longer


def in_few_colours(encoded):
    """A plot needs no more than a palette holds, which takes about a third of the space."""
    picture, file = Image.open(io.BytesIO(base64.b64decode(encoded))), io.BytesIO()
    # With fewer colours, pale bands change their hue.
    palette = picture.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1)
    palette.save(file, "png", optimize=True)
    return base64.b64encode(file.getvalue()).decode()


def is_worth_keeping(output):
    """Progress bars and animations are for those who run it."""
    is_long = len(output.get("data", {}).get("text/html", "")) > _LONGEST_PAGE
    return output.get("name") != "stderr" and not is_long


def refresh(path):
    notebook = nbformat.read(path, 4)
    metadata = notebook.metadata.copy()
    with tempfile.TemporaryDirectory() as scratch:
        options = {"record_timing": False, "coalesce_streams": True}
        NotebookClient(notebook, resources={"metadata": {"path": scratch}}, **options).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            is_timed = "timed" in cell.metadata.get("tags", [])  # on the reader's own machine
            cell.outputs = [] if is_timed else list(filter(is_worth_keeping, cell.outputs))
            for data in (output.get("data", {}) for output in cell.outputs):
                if "image/png" in data:
                    data["image/png"] = in_few_colours(data["image/png"])
    notebook.metadata = metadata
    nbformat.write(notebook, path)
    print(f"{path.name}: {path.stat().st_size // 1000} kB")


if __name__ == "__main__":
    # The benchmark has no pictures, and its figures belong to the reader's machine.
    for each in [FOLDER / f"{name}.ipynb" for name in sys.argv[1:]] or FOLDER.glob("[0-9]*.ipynb"):
        refresh(each)
