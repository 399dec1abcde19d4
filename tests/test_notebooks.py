import re

import nbformat
import pytest
from helpers import ROOT
from nbclient import NotebookClient

SMALL = "OPTIONS = dict(pretrain_steps=0, finish_steps=250, stage_steps=20, twin=False, advantage=False)"


@pytest.mark.parametrize("name", [path.stem for path in sorted((ROOT / "notebooks").glob("*.ipynb"))])
def test_a_notebook_runs_and_runs_again_after_a_disconnect(name, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", "ipython")
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", 4)
    assert "pip" in notebook.cells[0].source
    for cell in notebook.cells if name != "the_idea" else ():
        cell.source = cell.source.replace("OPTIONS = {}", SMALL)
    for cell in notebook.cells:  # only this level says whether training took place
        cell.source = cell.source.replace("logging.INFO", "logging.DEBUG")
    training = next(cell for cell in notebook.cells if "coil_tf.train(" in cell.source)
    notebook.cells.append(nbformat.v4.new_code_cell(training.source))
    NotebookClient(notebook, timeout=600).execute()
    printed = "".join(output.get("text", "") for output in training.outputs)
    assert "Training on the" in printed and "Training on the" not in str(notebook.cells[-1].outputs)
    if name == "the_idea":
        bc, coil = map(float, re.findall(r"^(?:BC|COIL): (\S+)", printed, re.MULTILINE))
        assert coil > bc + 2
