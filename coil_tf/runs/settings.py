"""What a user asks of a training run, and the settings that it gets."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json
from coil_tf.base.options import build, option, parse_size
from coil_tf.base.plugins import names_in

LEVELS = ("failed", "doubtful", "promising")  # of a verdict
COUNT, SHARE = "[1, 1e9]", "(0, 1]"

# These change how a run is carried out or watched, not what it learns, so a resumed run may change them.
INCIDENTAL = ("device", "xla", "memory_budget", "scoring", "eval_every", "tensorboard")


@dataclass(frozen=True)
class Settings:
    """Every option, declared once. In a run, those that do not apply to its method are None."""

    method: str = option(str, "How to learn (default: coil).", "coil", choices=names_in("methods"))
    recipe: str = option(
        str,
        "The curriculum with rivals and a judge; `curriculum` alone; or `paper`, as its authors ran it.",
        "default",
        choices=("default", "curriculum", "paper"),
    )
    keep: str | None = option(
        str, "The candidate to export, such as curriculum or clone-all (default: the judge's). Works with --resume too."
    )
    preset: str | None = option(str, "The authors' settings for one of their datasets, such as hopper-medium.")
    seed: int = option(int, "Seed of the weights and the batches (default: 0).", 0, within="[0, 4294967295]")
    init: str | None = option(str, "Start from the policy of this run.")
    holdout: float | None = option(
        float, "Share of episodes kept out of training, for checks without a simulator.", within="[0, 0.5]"
    )
    learn_from: str = option(
        str,
        "Where the plant changed within the log: the episodes since, or all (default: recent in the default recipe).",
        choices=("recent", "all"),
    )

    clock: str = option(
        str,
        "Whether the time of day, or of week too, is an input (default: where it helps).",
        choices=("none", "day", "week"),
    )
    history: int = option(
        int, "Observations in view, the newest included (default: as many as help).", within="[1, 64]"
    )
    head: str = option(
        str, "`flow` can tell several right actions apart (default: where there are).", choices=("gaussian", "flow")
    )
    chunk: int = option(
        int, "Steps in an action chunk, of which half are carried out (default: as suits).", within="[1, 256]"
    )

    max_change: tuple[str, ...] | None = option(
        str, "ACTION=AMOUNT: the most that it may change in a step. May be repeated.", many=True, split=False
    )
    min_hold: tuple[str, ...] | None = option(
        str, "ACTION=STEPS: how long it must keep each value. May be repeated.", many=True, split=False
    )
    rule: tuple[str, ...] | None = option(
        str,
        "'ACTION = FORMULA', applied to every action. May be repeated; they apply in order.",
        many=True,
        split=False,
    )

    n: int = option(int, "Episodes picked a stage.", within=COUNT)
    alpha: float = option(float, "Share of the return threshold kept when it moves; 1 is no filter.", within="[0, 1]")
    filter_every: int = option(
        int, "Stages between the threshold's moves (default: 1; the paper recipe and presets: 4).", within=COUNT
    )
    beta: float = option(float, "Quantile of an episode's log-probabilities that is its score.", within="[0, 1]")
    stage_steps: int = option(int, "Gradient steps a stage: the paper's L times N.", within=COUNT)
    max_stages: int | None = option(int, "Leave the curriculum after this many stages.", within="[0, 1e9]")
    pretrain_steps: int = option(int, "Steps of cloning everything, before the curriculum.", within="[0, 1e9]")
    finish_steps: int = option(int, "Steps of fine-tuning on the best episodes, after it.", within="[0, 1e9]")
    by_start: bool = option(
        bool, "Rank episodes by what they did beyond their start and disturbances (default: where those matter)."
    )
    advantage: bool = option(bool, "Make candidates that weight each step by its advantage under a critic.")
    focus: bool = option(bool, "Accepted for older commands; it has no effect.")
    twin: bool = option(bool, "Make a candidate in a learned model of the system, if that predicts well enough.")
    scoring: str = option(str, "Both pick the same episodes; pruned is faster.", choices=("pruned", "full"))

    steps: int = option(int, "Gradient steps, for methods without stages.", within=COUNT)
    top: float = option(float, "Share of the best episodes (bc) or steps (bail) that is cloned.", within=SHARE)
    expectile: float = option(
        float, "IQL's tau: nearer 1, a state is valued more by its best actions (default: 0.7).", within="[0.5, 1)"
    )
    inverse_temperature: float = option(
        float, "IQL's beta: how much more the better actions count; 0 clones all (default: 3).", within="[0, 1e9]"
    )
    reward_shift: float | None = option(
        float,
        "IQL adds this to each reward, in place of scaling rewards by the range of returns.",
        within="[-1e9, 1e9]",
    )

    learning_rate: float = option(
        float, "The policy's rate. Fine-tuning and the rivals take ten times it, up to 0.001.", within="(0, 1e30]"
    )
    hidden: tuple[int, ...] = option(
        int, "Sizes of the policy's layers, such as 256,256.", within="[1, 65536]", many=True
    )
    batch_size: int = option(int, "Steps in a batch.", within="[1, 65536]")
    loss: str = option(str, "Squared error of the action, or log-likelihood.", choices=("action", "likelihood"))
    std: str = option(str, "The Gaussian's spread while training.", choices=("fixed", "learned"))
    normalize: bool = option(bool, "Standardise observations.")
    average: float = option(float, "Share of the weights' running average kept a stage; 0 is none.", within="[0, 1)")
    precision: str = option(str, "Type of the matrix products.", choices=("auto", "float32", "bfloat16"))

    device: str = option(
        str, "Where to train (default: a GPU if there is one).", "auto", choices=("auto", "cpu", "gpu")
    )
    xla: bool | None = option(bool, "Compile the steps with XLA (default: on a GPU).")
    memory_budget: str | None = option(
        str, "Memory for data, such as 2GB (default: half of what is free on the device)."
    )
    eval_every: int | None = option(int, "Record the return every so many stages. It steers nothing.", within=COUNT)
    tensorboard: bool = option(bool, "Write scalars to RUN/tensorboard.", False)


@dataclass(frozen=True)
class Request:
    """The options that the user gave, and no others."""

    given: Json

    @classmethod
    def checked(cls, options: Json) -> "Request":
        """Refuses what is wrong whatever the method and the data. None stands for "not given"."""
        if isinstance(options.get("memory_budget"), int):
            options = options | {"memory_budget": str(options["memory_budget"])}
        settings = build(Settings, options)
        if settings.memory_budget:
            parse_size(settings.memory_budget)
        if settings.std == "learned" and settings.loss == "action":
            raise CoilError("--std learned needs --loss likelihood; leave out one of the two")
        return cls({name: getattr(settings, name) for name, value in options.items() if value is not None})

    @property
    def method(self) -> str:
        return str(self.given.get("method", Settings.method))

    @property
    def recipe(self) -> str:
        return str(self.given.get("recipe", Settings.recipe))

    def get(self, name: str) -> Any:
        return self.given.get(name)

    def fill(self, settings: Settings, **choices: Any) -> Settings:
        """`settings` with those `choices` that the user left open."""
        open_choices = {name: value for name, value in choices.items() if name not in self.given}
        return dataclasses.replace(settings, **open_choices)
