"""The COIL authors' settings for their datasets. A stage's steps are the paper's L times N."""

from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json

FILTER_EVERY = 4  # the pace of their code, at which all their α were tuned
NAMES = ("alpha", "n", "stage_steps", "learning_rate", "pretrain_steps")
D4RL_V0 = {
    "hopper-random": (0.85, 1, 50, 3e-5, 0),
    "hopper-medium-replay": (0.9, 2, 100, 3e-5, 0),
    "hopper-medium": (0.9, 2, 200, 3e-5, 20_000),
    "hopper-medium-expert": (0.9, 2, 200, 1e-4, 20_000),
    "walker2d-random": (0.85, 400, 100, 3e-5, 0),
    "walker2d-medium-replay": (0.85, 1, 50, 3e-5, 0),
    "walker2d-medium": (0.85, 2, 200, 1e-4, 40_000),
    "walker2d-medium-expert": (0.9, 10, 200, 1e-4, 40_000),
    "halfcheetah-random": (0.85, 1, 100, 3e-5, 0),
    "halfcheetah-medium-replay": (0.85, 1, 400, 1e-4, 0),
    "halfcheetah-medium": (0.85, 1, 200, 1e-4, 40_000),
    "halfcheetah-medium-expert": (0.8, 4, 800, 1e-4, 20_000),
}
FINAL_BUFFERS = {
    "hopper-final": (0.85, 1, 50, 1e-4, 0),
    "walker2d-final": (0.85, 2, 400, 3e-5, 0),
    "halfcheetah-final": (0.8, 5, 2000, 1e-4, 0),
}
PRESETS = D4RL_V0 | FINAL_BUFFERS
COPIES = {"halfcheetah-random": 3, "halfcheetah-medium-replay": 3}  # their `data_aug`, for logs of few episodes


def copies(name: str | None) -> int:
    """Return how many times a preset puts each episode into the pool."""
    return COPIES.get((name or "").removesuffix("-v0"), 1)


def preset(name: str | None) -> Json:
    if not name:
        return {}
    if name.removesuffix("-v0") not in PRESETS:
        raise CoilError(f"there is no preset {name!r}; give --preset one of {', '.join(PRESETS)}")
    return dict(zip(NAMES, PRESETS[name.removesuffix("-v0")], strict=True)) | {"filter_every": FILTER_EVERY}
