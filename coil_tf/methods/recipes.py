"""Each method's default settings, and which options apply to it."""

from coil_tf.errors import CoilError
from coil_tf.files import Json
from coil_tf.methods.presets import preset
from coil_tf.options import build, flag, parse_size
from coil_tf.runs.settings import Settings

CLONING = {
    "default": {"loss": "action", "normalize": True, "average": 0.9, "precision": "auto"},
    "paper": {"loss": "likelihood", "normalize": False, "average": 0.0, "precision": "float32"},
}
VALUE_BASED = {"precision": "auto", "normalize": True}
OWN: dict[str, Json] = {
    "coil": {
        "n": 2, "alpha": 0.85, "beta": 0.05, "stage_steps": 100, "pretrain_steps": 0, "finish_steps": 0,
        "by_start": False, "advantage": False, "scoring": "pruned", "max_stages": None, "preset": None,
        "learning_rate": 1e-4,
    },
    "bc": {"steps": 12_000, "top": 1.0, "learning_rate": 1e-3},
    "return-ordered-bc": {"n": 2, "stage_steps": 200, "max_stages": None, "learning_rate": 1e-4},
    "buffer-shrinking-bc": {"n": None, "stage_steps": 5000, "max_stages": None, "learning_rate": 1e-4},
    "awr": VALUE_BASED | {"steps": 120_000, "learning_rate": 1e-4},
    "bail": VALUE_BASED | {"steps": 200_000, "top": 0.25, "learning_rate": 1e-3, "batch_size": 1000}
    | {"normalize": False},
    "cql": VALUE_BASED | {"steps": 1_000_000, "learning_rate": 1e-4},
    "iql": VALUE_BASED | {"steps": 1_000_000, "learning_rate": 3e-4},
}  # fmt: skip
NEED_STEP_REWARDS = ("awr", "bail", "cql", "iql")
FOR_ALL = ("method", "recipe", "seed", "init", "holdout", "device", "memory_budget", "eval_every", "tensorboard")


def checked(options: Json) -> Json:
    """The options that were given, refused unless each is valid and applies to the method. It needs no data."""
    if isinstance(options.get("memory_budget"), int):
        options = options | {"memory_budget": str(options["memory_budget"])}
    settings = build(Settings, options)
    given = {name: getattr(settings, name) for name, value in options.items() if value is not None}
    if foreign := [name for name in given if name not in applicable(settings.method)]:
        raise CoilError(f"{flag(foreign[0])} does not apply to --method {settings.method}; leave it out")
    if settings.preset:
        preset(settings.preset)
    if settings.memory_budget:
        parse_size(settings.memory_budget)
    if settings.std == "learned" and settings.loss == "action":
        raise CoilError("--std learned needs --loss likelihood; leave out one of the two")
    return given


def applicable(method: str) -> set[str]:
    return {*FOR_ALL, *defaults(Settings(method))}


def defaults(settings: Settings) -> Json:
    cloning = {} if settings.method in NEED_STEP_REWARDS else CLONING[settings.recipe] | {"std": "fixed"}
    return {"batch_size": 256} | cloning | OWN[settings.method]
