"""The manual says that a method, a head and a reader are one new file each. Its own examples are put to that test."""

import os
import re
import shutil
from pathlib import Path

from helpers import ROOT, python

USE = """
import numpy as np, onnxruntime, coil_tf
from coil_tf_cli.main import run
assert coil_tf.__file__.startswith(PLACE)
x = np.linspace(-1, 1, 200)
np.save("log.npy", np.column_stack([np.arange(200) // 20, x, 5 + x, x]))
assert run(["train", "log.npy", "--method", "recent", "--steps", "300", "--out", "run"]) == 0
actor = coil_tf.load_policy("run")
assert type(actor.design.head).__name__ == "Laplace" and abs(actor([0.5])[0] - 5.5) < 0.05
served = onnxruntime.InferenceSession(coil_tf.export("run", "onnx")).run(None, {"observation": [[0.5]]})[0]
assert abs(served[0, 0] - 5.5) < 0.05
"""


def test_the_architectures_examples_work_as_new_files(tmp_path):
    shutil.copytree(ROOT / "coil_tf", "coil_tf")
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    files = re.findall(r"^```python (coil_tf/\S+)\n(.*?)^```", page, re.MULTILINE | re.DOTALL)
    assert [Path(name).parent.name for name, _ in files] == ["readers", "heads", "methods"]
    for name, text in files:
        Path(name).write_text(text, encoding="utf-8")
    python(f"PLACE = {str(tmp_path)!r}\n{USE}", env=os.environ | {"PYTHONPATH": str(tmp_path)})
