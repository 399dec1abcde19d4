"""Scripted controllers for the simulators of worlds.py.

Each maps an observation to an action, without memory or noise. Its defaults are the best setting known.
"""

from collections import deque
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
from worlds import WORLDS

# Found by a cross-entropy search on the return.
SWIMMER_GAINS = np.array(
    [[3.09, -1.44, -4.75, -0.56, 1.77, 0.11, 0.54, 0.12], [-0.26, 3.7, 2.24, 2.68, 0.41, -3.01, 11.33, 2.62]]
)
# The linear-quadratic regulator of the upright pose: cart, two hinges, then their speeds.
DOUBLE_POLE_GAINS = np.array([0.128, 0.852, 3.758, 0.183, 0.528, 0.561])


@cache
def simulator(world: str) -> Any:
    """Return a private copy of a simulator, for controllers that know its model."""
    return WORLDS[world].make()


def constant(observation: np.ndarray, action: int) -> int:
    return action


def balance_pole(observation: np.ndarray, gains: tuple[float, ...] = (0.1, 0.3, 3.0, 0.8)) -> int:
    return int(observation @ gains > 0)


@cache
def solve_grid(world: str, discount: float, slips: bool) -> np.ndarray:
    """Return each state's greedy action after value iteration. Without `slips`, the model has a firm floor."""
    model = simulator(world).inner
    if not slips:
        model = type(model)(is_slippery=False)
    table = np.zeros((len(model.P), 4, 3, 4))
    for state, action in np.ndindex(table.shape[:2]):
        outcomes = model.P[state][action]
        table[state, action, : len(outcomes)] = outcomes
    chance, following, reward, ended = np.moveaxis(table, -1, 0)  # each [state, action, outcome]
    values = np.zeros(table.shape[:2])
    for _ in range(1000):
        values = (chance * (reward + discount * (1 - ended) * values.max(1)[following.astype(int)])).sum(-1)
    return np.asarray(values.round(9).argmax(1))


def walk_grid(observation: np.ndarray, world: str, discount: float = 0.99, slips: bool = True) -> int:
    return int(solve_grid(world, discount, slips)[observation.argmax()])


@cache
def class_means(world: str, examples: int) -> np.ndarray:
    table: Any = WORLDS[world].make(logging=True)
    return np.array([table.rows[table.labels == label][:examples].mean(0) for label in np.unique(table.labels)])


def nearest_mean(observation: np.ndarray, world: str, examples: int) -> int:
    """Return the class whose first few `examples` are, on average, nearest."""
    return int(((class_means(world, examples) - observation) ** 2).sum(1).argmin())


def threshold(observation: np.ndarray, column: int, limit: float) -> int:
    return int(observation[column] < limit)


def shoot_invaders(observation: np.ndarray, caution: int = 3, lead: int = 1, chases: bool = True) -> int:
    """Dodge bullets that are within `caution` rows, and otherwise fire from under the nearest column of aliens."""
    stay, left, right, fire = range(4)
    screen = observation.reshape(10, 10, 6)
    cannon = int(screen[9, :, 0].argmax())
    unsafe = screen[9 - caution : 9, :, 5].sum(0) > 0
    columns = np.flatnonzero(screen[:, :, 1].any(0)) + (lead if screen[:, :, 3].any() else -lead)
    target = int(columns[np.abs(columns - cannon).argmin()]) if chases else cannon
    if unsafe[cannon]:
        return left if cannon == 9 or (cannon > 0 and columns.mean() < cannon) else right
    if target == cannon:
        return fire
    onto = min(9, max(0, cannon + (1 if target > cannon else -1)))
    return stay if unsafe[onto] else right if target > cannon else left


def collect_gold(observation: np.ndarray, caution: float = 1.0, sight: int = 20) -> int:
    """Step towards the nearest gold within `sight`, or else the centre, keeping out of the enemies' way."""
    screen = observation.reshape(10, 10, 4)
    y, x = divmod(int(screen[:, :, 0].argmax()), 10)
    golds, enemies = np.argwhere(screen[:, :, 3]).tolist(), np.argwhere(screen[:, :, 1]).tolist()
    golds = [gold for gold in golds if abs(gold[0] - y) + abs(gold[1] - x) <= sight] or [[4, 4]]

    def cost(row: int, column: int) -> float:
        row, column = min(8, max(1, row)), min(9, max(0, column))
        danger = sum(max(0, 2 - abs(across - column)) for lane, across in enemies if lane == row)
        edge = column in (0, 9) and [row, column] not in golds  # where enemies appear unannounced
        return float(caution * (10 * danger + 3 * edge) + min(abs(a - row) + abs(b - column) for a, b in golds))

    return int(np.argmin([cost(y, x), cost(y, x - 1), cost(y - 1, x), cost(y, x + 1), cost(y + 1, x)]))


def land(observation: np.ndarray, continuous: bool = False, drift: float = 0.0, sink: float = 0.0) -> Any:
    """Fly Gymnasium's heuristic, with the sideways position misread by `drift` and the vertical speed by `sink`."""
    from gymnasium.envs.box2d.lunar_lander import heuristic

    lander = SimpleNamespace(unwrapped=SimpleNamespace(continuous=continuous))
    return heuristic(lander, observation + np.array([drift, 0, 0, sink, 0, 0, 0, 0]))


def swim(observation: np.ndarray, effort: float = 1.0) -> np.ndarray:
    return np.asarray(effort * np.clip(SWIMMER_GAINS @ observation, -1, 1))


def rock_car(observation: np.ndarray, lean: float = 0.007, coast: float = 0.0) -> int:
    """Push the way the car moves, turning early by `lean`, and coasting at speeds above a nonzero `coast`."""
    position, speed = observation
    if 0 < coast < abs(speed):
        return 1
    return 2 if speed > lean * (position + 0.49) else 0


def switch_motor(observation: np.ndarray, gain: float = 1.0, offset: float = 0.0) -> int:
    """Return the switching state whose next current is nearest to the reference, misread by `gain` and `offset`."""
    current, reference = observation
    following = 0.992 * current + np.array([-0.041, 0.109, -0.191])  # shorted, forward, reverse
    return int(np.abs(following - gain * reference - offset).argmin())


def open_door(observation: np.ndarray) -> int:
    return search_maze(observation.astype(bool).tobytes())


@cache
def search_maze(packed: bytes) -> int:
    """Return the first action of a shortest way to the goal, by breadth-first search."""
    observation = np.frombuffer(packed, bool)
    agent, walls, keys, shut, _ = (
        {complex(*cell) for cell in np.argwhere(plane)} for plane in observation[:80].reshape(5, 4, 4)
    )
    floor = {complex(*cell) for cell in np.ndindex(4, 4)} - walls
    start = (agent.pop(), 1j ** int(observation[80:].argmax()), not keys, not shut)
    first, queue = {start: -1}, deque([start])
    while queue[0][0] != 3 + 3j:
        place, heading, has_key, opened = state = queue.popleft()
        ahead = place + heading
        blocked = ahead not in floor or (ahead in keys and not has_key) or (ahead in shut and not opened)
        outcomes = (
            (place, heading * -1j, has_key, opened),
            (place, heading * 1j, has_key, opened),
            (place if blocked else ahead, heading, has_key, opened),
            (place, heading, has_key or ahead in keys, opened),
            (place, heading, has_key, opened or (has_key and ahead in shut)),
        )
        for action, outcome in enumerate(outcomes):
            if outcome not in first:
                first[outcome] = action if state == start else first[state]
                queue.append(outcome)
    return first[queue[0]]


def balance_double_pole(observation: np.ndarray, gain: float = 1.0, damping: float = 1.0) -> np.ndarray:
    angles = np.arctan2(observation[1:3], observation[3:5])
    return np.array([-gain * DOUBLE_POLE_GAINS @ np.r_[observation[0], angles, damping * observation[5:8]]])


def push(
    observation: np.ndarray,
    stiffness: float = 7.1,
    damping: float = 1.8,
    shove: float = 0.13,
    height: float = 0.02,
    behind: float = 0.08,
) -> np.ndarray:
    """Pull the hand to just `behind` the object by Jacobian-transpose control, and `shove` on once it is there."""
    import mujoco

    arm = simulator("Pusher100").inner
    arm.data.qpos[:7] = observation[:7]
    mujoco.mj_kinematics(arm.model, arm.data)
    mujoco.mj_comPos(arm.model, arm.data)
    jacobian = np.zeros((3, arm.model.nv))
    mujoco.mj_jacBody(arm.model, arm.data, jacobian, None, arm.model.body("tips_arm").id)
    hand, thing, goal = observation[14:].reshape(3, 3)
    way = (goal - thing) * (1, 1, 0)
    way /= max(0.1, float(np.linalg.norm(way)))
    gap = thing - behind * way + (0, 0, height) - hand
    force = stiffness * (gap + shove * way * np.exp(-(gap @ gap) / 0.01))
    return np.asarray((force - damping * jacobian[:, :7] @ observation[7:14]) @ jacobian[:, :7])
