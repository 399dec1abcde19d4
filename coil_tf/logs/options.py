"""What a user can say about a log, where reading it would otherwise be a guess."""

from dataclasses import dataclass

from coil_tf.base.files import Json
from coil_tf.base.options import declared, option
from coil_tf.schema.schema import Schema

RETURNS = ("reward", "cost", "score", "scores_file")  # the options that say what an episode is worth


@dataclass(frozen=True)
class ReadOptions:
    env: str | None = option(str, "Gymnasium environment that the log came from.")
    observation: tuple[str, ...] = option(
        str, "Observation columns or keys: names or patterns such as 'joint_*', separated by commas.", (), many=True
    )
    action: tuple[str, ...] = option(str, "Action columns or keys, likewise.", (), many=True)
    reward: str | None = option(str, "Column with each step's reward, or a formula over a table's columns.")
    cost: str | None = option(str, "Column or formula for each step's cost: a reward with its sign turned.")
    where: str | None = option(str, "Formula for the rows of a table to learn from, such as 'Fan > 0'.")
    disturbance: tuple[str, ...] = option(
        str, "All inputs that no action moves, such as the weather (default: found from the data).", (), many=True
    )
    mask: tuple[str, ...] = option(str, "Columns that say which choices are allowed at each step.", (), many=True)
    time: str | None = option(str, "Column of times (default: the only one).")
    episode_every: str | None = option(
        str, "Cut episodes by the clock, such as 8h or 1w (default: 1d, where nothing else marks them)."
    )
    pictures: bool = option(bool, "Use the log's cameras too (default: only if it has nothing else).")
    episode: tuple[str, ...] = option(str, "Column or columns that identify an episode.", (), many=True)
    done: str | None = option(str, "Column that flags an episode's true end.")
    timeout: str | None = option(str, "Column that flags an episode stopped by a time limit.")
    step: str | None = option(str, "Column that counts an episode's steps.")
    score: str | None = option(str, "Column with a score for the whole episode, used as its return.")
    scores_file: str | None = option(str, "Table with a score an episode, used as its return.")
    episode_length: int | None = option(int, "Also end an episode after this many steps.", within="[1, 1e12]")
    action_type: str | None = option(str, "Overrides the guess.", choices=("continuous", "discrete"))
    action_low: tuple[float, ...] = option(float, "Lower action bound: one, or one a column.", (), many=True)
    action_high: tuple[float, ...] = option(float, "Upper action bound, likewise.", (), many=True)
    action_scale: str | None = option(
        str,
        "normalized: actions were logged from -1 to 1, and are rescaled to their bounds (default: guessed for RLlib).",
        choices=("normalized", "raw"),
    )
    columns: tuple[str, ...] = option(str, "Names of all columns, for a table without a header.", (), many=True)
    encoding: str | None = option(str, "Text encoding, such as cp1251.")
    separator: str | None = option(str, "Cell separator: a character, 'tab' or 'space'.")
    decimal: str | None = option(str, "Decimal mark.", choices=(".", ","))
    date_order: str | None = option(
        str, "Order of day, month and year (default: as the dates show).", choices=("dmy", "mdy", "ymd")
    )
    sheet: str | None = option(str, "Sheet of a workbook.")
    split: str | None = option(str, "RLDS split (default: train), robomimic mask, or RLlib policy.")

    fitted: Schema | None = None  # an earlier log's. It settles what the options and the cells leave open

    def given(self) -> Json:
        return {name: value for name in declared(self) if (value := getattr(self, name))}
