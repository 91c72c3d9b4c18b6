"""Runs the notebooks top to bottom, two at a time, and leaves them unchanged."""

import os
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"


def run(path):
    start, notebook = time.perf_counter(), nbformat.read(path, 4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": FOLDER}}).execute()
    shown = "".join(output.get("text", "") for cell in notebook.cells for output in cell.get("outputs", []))
    if "EstimateWarning" in shown:
        raise RuntimeError(f"{path.name} raised a warning:\n{shown}")
    return f"{path.name}: {time.perf_counter() - start:.0f} s"


if __name__ == "__main__":
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(2) as pool:
        for line in pool.map(run, sorted(FOLDER.glob("*.ipynb"))):
            print(line, flush=True)
