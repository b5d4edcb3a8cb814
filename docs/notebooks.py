"""Run the notebooks, and store outputs that hold nothing of the machine that made them."""

import base64
import io
from pathlib import Path

import nbclient
import nbformat

from docs.drawings import with_palette

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))
_CELL_SECONDS = 1200
_WIDGET = "application/vnd.jupyter.widget-view+json"


def execute(path: Path, folder: Path) -> nbformat.NotebookNode:
    """Return the notebook with fresh outputs. Any files that it writes go to `folder`."""
    client = nbclient.NotebookClient(
        nbformat.read(path, as_version=4),
        timeout=_CELL_SECONDS,
        record_timing=False,
        store_widget_state=False,
        resources={"metadata": {"path": folder}},
    )
    return client.execute()


def rewrite(path: Path, folder: Path) -> None:
    notebook = execute(path, folder)
    notebook.metadata["language_info"] = {"name": "python"}
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [_small(x) for x in cell.outputs if _is_a_result(x)]
    nbformat.write(notebook, path)


def _is_a_result(output: nbformat.NotebookNode) -> bool:
    """Return false for progress, and for warnings, which name the file that raised them."""
    return output.get("name") != "stderr" and _WIDGET not in output.get("data", {})


def _small(output: nbformat.NotebookNode) -> nbformat.NotebookNode:
    if picture := output.get("data", {}).get("image/png"):
        smaller = with_palette(io.BytesIO(base64.b64decode(picture)))
        output.data["image/png"] = base64.b64encode(smaller).decode()
    return output
