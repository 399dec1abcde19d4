"""Making the Gymnasium environment that a dataset or a user names."""

import dataclasses
import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json

logger = logging.getLogger(__name__)

# v5 changed Walker2d's friction and the reward for staying upright, so old data belongs on v4.
MUJOCO_BEFORE_V4 = re.compile(
    r"(Hopper|Walker2d|HalfCheetah|Ant|Humanoid|HumanoidStandup|Swimmer|Reacher|Inverted\w*Pendulum)-v[0-3]"
)
PASSIVE_WRAPPERS = {
    "Monitor", "RecordEpisodeStatistics", "RecordVideo", "DataCollector", "TimeLimit", "OrderEnforcing",
    "PassiveEnvChecker", "RenderCollection", "HumanRendering", "ClipAction",
}  # fmt: skip
ANT_WITH_CONTACTS = 111


@dataclass(frozen=True)
class Environment:
    """A Gymnasium environment, as data: nothing in it names code to import."""

    id: str
    kwargs: dict[str, Any] = field(default_factory=dict)
    max_episode_steps: int | None = None
    wrappers: tuple[str, ...] = ()

    def to_json(self) -> Json:
        return dataclasses.asdict(self)

    @classmethod
    def from_json(cls, content: Json | None) -> "Environment | None":
        if content is None:
            return None
        wrappers = tuple(map(str, content["wrappers"]))
        return cls(str(content["id"]), dict(content["kwargs"]), content["max_episode_steps"], wrappers)


class NotInstalledError(CoilError):
    """The environment exists, but what it needs is absent."""


@dataclass
class Made:
    env: Any
    id: str
    notes: list[str]


def make_environment(wanted: Environment, *, trusted: bool = False, **extra: Any) -> Made:
    """`trusted` says that the user typed the id just now: only then may it name a module to import."""
    import gymnasium

    if not trusted and any(":" in str(text) for text in (wanted.id, *wanted.kwargs.values()) if type(text) is not dict):
        raise CoilError(f"the environment {wanted.id} names code to import; if you trust it, pass --env {wanted.id}")
    if altering := [name for name in wanted.wrappers if re.sub(r"V\d+$", "", name) not in PASSIVE_WRAPPERS]:
        raise CoilError(
            f"the data came through the wrapper {altering[0]}, which can alter observations, actions or rewards; "
            "pass coil_tf.evaluate a function that builds the wrapped environment, or --env to go without"
        )
    if wanted.id not in gymnasium.registry and re.match("Adroit|AntMaze|PointMaze|Franka|Fetch|Hand", wanted.id):
        with suppress(ImportError):
            import gymnasium_robotics  # noqa: F401  importing it registers Minari's D4RL tasks
    env_id = _available_version(wanted.id, gymnasium.registry)
    notes = [f"{wanted.id} is no longer available: using {env_id}."] if env_id != wanted.id else []
    if wanted.wrappers:
        notes.append(f"Left out the wrappers {', '.join(wanted.wrappers)}, which change nothing that the policy sees.")
    kwargs = {name: value for name, value in wanted.kwargs.items() if name != "render_mode"} | extra
    try:
        with _without_deprecations(env_id, gymnasium.registry):
            env = gymnasium.make(env_id, wanted.max_episode_steps, disable_env_checker=True, **kwargs)
    except (gymnasium.error.DependencyNotInstalled, ImportError) as error:
        package = '"gymnasium[mujoco]"' if "mujoco" in str(error).lower() else "the package that provides it"
        raise NotInstalledError(f"{env_id} cannot be loaded ({error}); pip install {package}") from error
    except gymnasium.error.Error as error:
        raise CoilError(
            f"Gymnasium has no {env_id} ({error}); check the name, or install it and pass --env MODULE:{env_id}"
        ) from error
    except (TypeError, ValueError, OSError, AssertionError) as error:
        raise CoilError(f"{env_id} refuses the recorded arguments ({error}); pass --env to go without") from error
    return Made(env, env_id, notes)


@contextmanager
def _without_deprecations(env_id: str, registry: dict[str, Any]) -> Iterator[None]:
    """v4 is "out of date" but chosen on purpose, and MuJoCo warns, and writes a log file, on each HalfCheetah."""
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        if env_id.startswith("HalfCheetah") and env_id in registry:
            import mujoco

            stack.callback(mujoco.set_mju_user_warning, mujoco.get_mju_user_warning())
            mujoco.set_mju_user_warning(logger.debug)
        yield


def _available_version(env_id: str, registry: dict[str, Any]) -> str:
    if match := MUJOCO_BEFORE_V4.fullmatch(env_id):
        return f"{match[1]}-v4"
    match = re.fullmatch(r"(.+)-v(\d+)", env_id)
    if env_id in registry or not match:
        return env_id
    later = [spec for spec in registry.values() if spec.name == match[1] and (spec.version or 0) > int(match[2])]
    return min(later, key=lambda spec: spec.version).id if later else env_id


def contact_arguments(env_id: str, observation_size: int) -> dict[str, Any]:
    """D4RL's Ant has 84 columns of contact forces, which Ant-v4 leaves out unless asked."""
    wants_contacts = observation_size == ANT_WITH_CONTACTS and re.fullmatch(r"Ant-v[2-4]", env_id)
    return {"use_contact_forces": True} if wants_contacts else {}
