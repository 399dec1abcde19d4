"""The COIL authors' settings for D4RL v0."""

from coil_tf.errors import CoilError
from coil_tf.files import Json

NAMES = ("alpha", "n", "stage_steps", "learning_rate", "pretrain_steps")
PRESETS = {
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


def preset(name: str) -> Json:
    if name.removesuffix("-v0") not in PRESETS:
        raise CoilError(f"there is no preset {name!r}; give --preset one of {', '.join(PRESETS)}")
    return dict(zip(NAMES, PRESETS[name.removesuffix("-v0")], strict=True))
