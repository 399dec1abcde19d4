"""The members of a twin that judged a run's policy, kept in its folder."""

from pathlib import Path

import numpy as np

from coil_tf.base.formats import read_arrays, stored, write_arrays
from coil_tf.data.spec import Spec
from coil_tf.policies.inputs import Inputs
from coil_tf.twin.model import Twin

FORMAT, VERSION, FILE = "coil-tf twin", 1, "twin.npz"
ARRAYS = ("replayed", "mean", "spread", "seen")


def save_twin(twin: Twin, tested: np.ndarray, folder: Path) -> None:
    """`tested` are the episodes that it was not fitted on."""
    header = {
        "format": FORMAT, "version": VERSION, "inputs": twin.inputs.to_json(), "can_end": twin.can_end,
        "usual_doubt": twin.usual_disagreement, "weights": len(twin.weights),
    }  # fmt: skip
    weights = {f"weight_{index}": weight for index, weight in enumerate(twin.weights)}
    write_arrays(folder / FILE, header, {name: getattr(twin, name) for name in ARRAYS} | weights | {"tested": tested})


def load_twin(folder: Path, spec: Spec) -> tuple[Twin, np.ndarray] | None:
    """None for a run whose twin did not pass its test, or that had none."""
    if not (folder / FILE).exists():
        return None
    with stored(folder / FILE, "restore it from a copy of the run"):
        header, arrays = read_arrays(folder / FILE, FORMAT, VERSION)
        twin = Twin(
            inputs=Inputs.from_json(spec, header["inputs"]),
            can_end=bool(header["can_end"]),
            weights=tuple(arrays[f"weight_{index}"] for index in range(header["weights"])),
            usual_disagreement=float(header["usual_doubt"]),
            **{name: arrays[name] for name in ARRAYS},
        )
        return twin, arrays["tested"]
