"""Making the Gymnasium environment that a dataset or a user names."""

import dataclasses
import logging
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json
from coil_tf.logs.user_modules import import_typed, is_absent, names_code

logger = logging.getLogger(__name__)

# v5 changed Walker2d's friction and the reward for staying upright, so old data belongs on v4.
MUJOCO_BEFORE_V4 = re.compile(
    r"(Hopper|Walker2d|HalfCheetah|Ant|Humanoid|HumanoidStandup|Swimmer|Reacher|Inverted\w*Pendulum)-v[0-3]"
)
PASSIVE_WRAPPERS = {
    "Monitor", "RecordEpisodeStatistics", "RecordVideo", "DataCollector", "TimeLimit", "OrderEnforcing",
    "PassiveEnvChecker", "RenderCollection", "HumanRendering",
}  # fmt: skip
REBUILT_WRAPPERS = ("ClipAction", "FlattenObservation")  # they take no arguments, so a name says all
ANT_WITH_CONTACTS = 111


@dataclass(frozen=True)
class Environment:
    """A Gymnasium environment, as data. `make_environment` imports no module that it names unless that is trusted."""

    id: str
    kwargs: dict[str, Any] = field(default_factory=dict)
    max_episode_steps: int | None = None
    wrappers: tuple[str, ...] = ()

    @property
    def registered_id(self) -> str:
        """Without the module that registers it."""
        return self.id.rpartition(":")[2]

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


def named(recorded: Environment | None, env_id: str) -> Environment:
    """`env_id`, with the recorded arguments and wrappers if it is the recorded environment, with its module or not."""
    plain = Environment(env_id)
    same = recorded is not None and recorded.registered_id == plain.registered_id
    return dataclasses.replace(recorded, id=env_id) if recorded and same else plain


def typed_environment(recorded: Environment | None, env_id: str) -> Environment:
    """What `--env` means: as `named`, but it goes without a record that cannot be followed."""
    wanted, plain = named(recorded, env_id), Environment(env_id)
    try:
        if wanted != plain:
            make_environment(wanted, trusted=True).env.close()
    except CoilError:
        return plain
    return wanted


def left_out(recorded: Environment | None, used: Environment) -> list[str]:
    """A note, if `used` is the recorded environment without what made it differ from the registered one."""
    whole = named(recorded, used.id)
    lost = [name for name in whole.kwargs if name != "render_mode"]
    lost += [name for name in whole.wrappers if unversioned(name) not in PASSIVE_WRAPPERS]
    return [f"{used.id} goes without the data's {', '.join(lost)}."] if lost and whole != used else []


def make_environment(wanted: Environment, *, trusted: bool = False, **extra: Any) -> Made:
    """`trusted` says that the user typed the id just now: only then may it name a module to import."""
    import gymnasium

    if ":" in wanted.id and not trusted:
        raise CoilError(f"the environment {wanted.id} names code to import; if you trust it, pass --env {wanted.id}")
    if code := [name for name, value in wanted.kwargs.items() if names_code(value)]:
        raise CoilError(
            f"the argument {code[0]} of {wanted.id} names code to import; "
            "pass coil_tf.evaluate a function that builds the environment, or --env to go without"
        )
    if wanted.id not in gymnasium.registry and re.match("Adroit|AntMaze|PointMaze|Franka|Fetch|Hand", wanted.id):
        with suppress(ImportError):
            import gymnasium_robotics  # noqa: F401  importing it registers Minari's D4RL tasks
    env_id = _available_version(wanted.id, gymnasium.registry)
    notes = [f"{wanted.id} is no longer available: using {env_id}."] if env_id != wanted.id else []
    if passive := [name for name in wanted.wrappers if unversioned(name) in PASSIVE_WRAPPERS]:
        notes.append(f"Left out the wrappers {', '.join(passive)}, which change nothing that the policy sees.")
    kwargs = {name: value for name, value in wanted.kwargs.items() if name != "render_mode"} | extra
    module = env_id.rpartition(":")[0]
    try:
        if ":" in env_id:
            import_typed(env_id)
        with _without_deprecations(env_id, gymnasium.registry):
            env = gymnasium.make(env_id, wanted.max_episode_steps, disable_env_checker=True, **kwargs)
        env = _wrapped(env, wanted.wrappers)
    except (gymnasium.error.DependencyNotInstalled, ImportError) as error:
        package = '"gymnasium[mujoco]"' if "mujoco" in str(error).lower() else "the package that provides it"
        cure = "run this in its folder, or install it" if is_absent(module, error) else f"pip install {package}"
        raise NotInstalledError(f"{env_id} cannot be loaded ({error}); {cure}") from error
    except gymnasium.error.Error as error:
        cure = f"check the name, or pass --env MODULE:{env_id} with the module that registers it"
        if module:  # an installed module may be hiding the user's own
            cure = f"check that {getattr(sys.modules.get(module), '__file__', None) or module} registers it"
        raise CoilError(f"Gymnasium has no {env_id} ({error}); {cure}") from error
    except (TypeError, ValueError, OSError, AssertionError) as error:
        if wanted == Environment(wanted.id):
            raise CoilError(f"{env_id} cannot be made ({error}); correct it, or pass another --env") from error
        raise CoilError(f"{env_id} refuses the recorded arguments ({error}); pass --env to go without") from error
    return Made(env, env_id, notes)


def unversioned(wrapper: str) -> str:
    return re.sub(r"V\d+$", "", wrapper)


def _wrapped(env: Any, wrappers: tuple[str, ...]) -> Any:
    """A record starts with the wrappers that the environment puts on by itself."""
    import gymnasium

    own = tuple(wrapper.name for wrapper in env.spec.additional_wrappers) if env.spec else ()
    for name in map(unversioned, wrappers[len(own) :] if wrappers[: len(own)] == own else wrappers):
        if name in REBUILT_WRAPPERS:
            actions, env = env.action_space, getattr(gymnasium.wrappers, name)(env)
            env.action_space = actions  # ClipAction declares no bounds, though nothing beyond these has an effect
        elif name not in PASSIVE_WRAPPERS:
            env.close()
            raise CoilError(
                f"the data came through the wrapper {name}, which can alter observations, actions or rewards; "
                "pass coil_tf.evaluate a function that builds the wrapped environment, or --env to go without"
            )
    return env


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
