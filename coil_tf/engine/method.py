"""What a method declares. Each file of `methods/` has one, under the name `METHOD`."""

import enum
from abc import ABC, abstractmethod

import numpy as np

from coil_tf import hyperparameters
from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json
from coil_tf.data.dataset import Dataset
from coil_tf.data.spec import Spec
from coil_tf.engine.job import Job
from coil_tf.engine.session import CHUNK_STEPS
from coil_tf.policies.actor import Actor
from coil_tf.policies.head import Head
from coil_tf.policies.heads.categorical import Categorical
from coil_tf.policies.heads.gaussian import Gaussian
from coil_tf.policies.heads.mixed import Mixed
from coil_tf.runs.settings import Request, Settings


class Need(enum.Enum):
    RETURNS = enum.auto()
    STEP_REWARDS = enum.auto()
    AMOUNTS = enum.auto()  # it cannot learn choices, but takes several columns of numbers as amounts


class Method(ABC):
    """An instance serves one run, so `settle` may keep what it finds for `train`."""

    needs: tuple[Need, ...] = (Need.RETURNS,)
    sees_pictures = False
    scales_flags = True  # whether a column of two values is standardised like any other
    hidden_bound: float | None = None  # of the hidden layers' first weights; None goes by each layer's inputs
    steps_an_update = CHUNK_STEPS  # between two calls of the callbacks, outside a curriculum

    def __init__(self, request: Request) -> None:
        self.request, self.hyper = request, hyperparameters.DEFAULT

    @property
    def chooses_shape(self) -> bool:
        """Whether the log decides the history, the head and the action chunk, where the user has not."""
        return False

    @property
    def revision(self) -> int:
        """Goes up when the same options come to give other results, so that a sweep does not reuse the old ones."""
        return 1

    def defaults(self) -> Json:
        """The options that apply, beside those for all methods, each with its value where nothing else gives one."""
        return {"batch_size": 256, "hidden": (256, 256), "normalize": True, "precision": "auto"}

    def instead(self, dataset: Dataset) -> Json:
        """Options that hand this data to another method, where the user has not chosen one."""
        return {}

    def check(self, dataset: Dataset) -> None:
        method = f"--method {self.request.method}"
        if Need.RETURNS in self.needs and dataset.returns is None:
            cure = "pass --method bc without --top, or convert it with --score or --scores-file"
            raise CoilError(f"has no rewards or scores, so only cloning all of it is possible; {cure}", dataset.origin)
        if Need.STEP_REWARDS in self.needs and not dataset.has_step_rewards:
            raise CoilError(
                f"has a score an episode, but {method} needs a reward a step; use coil or bc", dataset.origin
            )
        if dataset.spec.cameras and not self.sees_pictures:
            raise CoilError(f"has pictures, which {method} cannot use; use coil or bc", dataset.origin)
        if Need.AMOUNTS in self.needs and dataset.spec.as_amounts().choice_names:
            raise CoilError(f"has discrete actions, but {method} needs continuous ones; use coil or bc", dataset.origin)

    def settle(self, dataset: Dataset, episodes: np.ndarray, settings: Settings) -> Settings:
        """`settings`, with what the data decides."""
        return settings

    def reasons(self, settings: Settings) -> list[str]:
        """What `settle` chose and why, for the user."""
        return []

    def head(self, spec: Spec, settings: Settings) -> Head:
        if spec.discrete:
            return Categorical(spec)
        return (Mixed if spec.choices else Gaussian)(spec, learned_std=settings.std == "learned")

    @abstractmethod
    def train(self, job: Job) -> Actor: ...

    def cloned_last(self, dataset: Dataset, episodes: np.ndarray, settings: Settings) -> np.ndarray | None:
        """Return the episodes that are cloned last, if there are such."""
        return None
