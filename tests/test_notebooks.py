from pathlib import Path

import nbclient
import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_core.utils import run_sync

FOLDER = Path(__file__).parents[1] / "notebooks"


@pytest.fixture(scope="module")
def kernel():
    """One kernel for all, since importing torch takes longer than most of them."""
    manager = AsyncKernelManager()
    run_sync(manager.start_kernel)(cwd=FOLDER)
    yield manager
    run_sync(manager.shutdown_kernel)(now=True)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws(path, kernel):
    book = nbformat.read(path, 4)
    book.cells.insert(0, nbformat.v4.new_code_cell("%reset -f"))
    nbclient.NotebookClient(book, kernel, timeout=120).execute()
    assert any("image/png" in output.get("data", {}) for cell in book.cells for output in cell.get("outputs", ()))
