"""Run the tutorials in examples/, and write each to docs/tutorials: as a page with its output and
plots, and as a notebook without them.

python tools/tutorials.py [NAME ...]
"""

import json
import sys
import tempfile
import warnings
from pathlib import Path

import jupytext
from nbclient import NotebookClient
from nbconvert import MarkdownExporter
from traitlets.config import Config

ROOT = Path(__file__).resolve().parent.parent
PAGES = ROOT / "docs" / "tutorials"
KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}

# As a terminal would show a warning, but without the path of a temporary file.
SETUP = """
import warnings
warnings.formatwarning = lambda text, kind, *_, **__: f"{kind.__name__}: {text}\\n"
warnings.filterwarnings("ignore", "IProgress not found")
"""


def write(script: Path) -> None:
    notebook = jupytext.read(script, fmt="py:percent")
    notebook.metadata = {"kernelspec": KERNEL}
    for number, cell in enumerate(notebook.cells):
        cell.id, cell.metadata = str(number), {}  # So that the same script gives the same file.
    (PAGES / f"{script.stem}.ipynb").write_text(json.dumps(notebook) + "\n", encoding="utf-8")
    notebook.cells.insert(0, jupytext.reads(SETUP, fmt="py:percent").cells[0])
    with tempfile.TemporaryDirectory() as folder:
        local = Config({"KernelManager": {"transport": "ipc", "ip": f"{folder}/kernel"}})
        NotebookClient(notebook, kernel_name="python3", config=local).execute(cwd=folder)
    del notebook.cells[0]
    text, resources = MarkdownExporter().from_notebook_node(notebook, {"unique_key": script.stem})
    for old in PAGES.glob(f"{script.stem}_*.png"):
        old.unlink()
    for name, picture in resources["outputs"].items():
        (PAGES / name).write_bytes(picture)
    text = text.replace("![png]", "![The plot that this code draws]")
    source = (
        f"\nThis page is the script `examples/{script.name}`, with its output. It is also "
        f"[a notebook]({script.stem}.ipynb).\n"
    )
    (PAGES / f"{script.stem}.md").write_text(text.rstrip() + "\n" + source, encoding="utf-8")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="nbformat")
    for script in sorted((ROOT / "examples").glob("*.py")):
        if script.stem in sys.argv[1:] or len(sys.argv) == 1:
            print(script.name, flush=True)
            write(script)
