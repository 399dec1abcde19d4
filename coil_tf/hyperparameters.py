"""Every size and threshold that the default recipe decides by. `benchmarks/wide.py --set` measures a change to one."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Horizon(NamedTuple):
    """How far a value function looks: its discount, and the steps of logged rewards in each target."""

    discount: float
    steps: int
    expectile: float = 0.5  # of a critic: nearer 1, a state is valued more by its best actions


@dataclass(frozen=True)
class Hyperparameters:
    # What is too little to hold episodes out of, and so to fit a context baseline, a judge or a twin on.
    least_episodes: int = 6
    least_rows: int = 1000
    # Standard errors that a correlation must reach not to be put down to chance.
    chance_errors: float = 3.0

    # The policy's shape.
    # The share of the held-out error that the time, or a longer history, must take off. On plants that were run
    # without regard to the time it took off 23% at most; a history takes 48% off on a cart without its speed.
    input_gain: float = 0.28
    histories: tuple[int, ...] = (2, 4, 8)
    # As shares of a constant's error: below the first there is nothing left to explain, and a gain that leaves more
    # than the second is noise.
    least_error: float = 0.07
    most_error: float = 0.7
    # How much more an action's residual goes with the one 2 steps on than with the one 32 steps on, for action chunks.
    least_persistence: float = 0.45
    chunk: int = 16
    # By how much the logged actions' energy score must beat a Gaussian's, for a flow; half of it with chunks.
    energy_gain: float = 0.1

    # Ranking episodes.
    # Weather, prices and targets gain 10% at most from knowing the actions, and controlled inputs 25% or more.
    controlled_gain: float = 0.15
    context_correlation: float = 0.2  # from which the context baseline is used
    # A goal is a last reward this far up the rewards' range. Where returns then go with lengths, they measure slowness.
    near_goal: float = 0.8
    slowness_correlation: float = 0.5
    # The elite lie within this share of the way from the top to the mean, and hold so many rows: fewer are learned by
    # heart, and more add more policies than knowledge.
    elite_band: float = 0.2
    elite_rows: tuple[int, int] = (4000, 75_000)
    # The least share of the episodes that is elite where luck plays a part, or where the best act like the poor.
    broad_elite: float = 0.25
    least_contrast: float = 0.4  # logs of one policy stay under 0.2, and mixed ones pass 0.7

    # The curriculum. On final buffers it needs few picks a stage: with 8 in place of 2, it ends 40% lower.
    stage_steps: int = 200
    most_stages: int = 1000

    # The other candidates, the critics and the judge. Each takes a step for so many rows, within these bounds.
    rows_a_step: int = 20
    step_range: tuple[int, int] = (3000, 10_000)
    cloning_rate: float = 1e-3
    # A flow, or a policy that sees pictures, takes about a step a row, at a higher rate.
    slow_step_range: tuple[int, int] = (2000, 30_000)
    slow_rate: float = 2e-3
    # The first layers' lasso, as `Descent` has it, from one input for each 100 rows, and less with fewer. Without it, a
    # policy learns a game's screens by heart.
    most_lasso: float = 0.07
    best_share: float = 0.1  # of the episodes for `clone-best`, and of the steps for `best-steps`
    # A near critic tells the effect of one action, and a far one sees that speed now means a fall later.
    critics: tuple[Horizon, ...] = (Horizon(0.95, 1, 0.8), Horizon(0.99, 5, 0.7), Horizon(0.997, 20, 0.9))
    # A step weighs exp(this × its advantage in standard deviations), with the exponent clipped to the range.
    inverse_temperature: float = 2.5
    exponent_range: tuple[float, float] = (-5.0, 3.0)
    width: int = 128  # of the hidden layers of the critics, the judge and the twin
    batch_size: int = 256  # with half of it, and half for the rivals, a run takes a third less time and loses 4 points
    value_rate: float = 2e-3
    target_kept: float = 0.95  # of a target network at each step
    critic_rows: int = 1_000_000

    # The judge.
    judge_rows: int = 150_000
    judges: tuple[Horizon, ...] = (Horizon(0.99, 1), Horizon(0.997, 8))
    near_share: float = 0.25  # the share of the segments within one bandwidth of a candidate's actions
    near_tie: float = 1.0  # in standard errors of the log's mean discounted return
    # In its standard deviations, how far below the log the twin's policy must be to be refused. Sound ones, whose
    # actions the log has seldom tried, come out up to 0.2 below at every horizon.
    veto: float = 0.5

    # The twin.
    twin_steps: int = 4000
    twin_rate: float = 4e-3
    twin_horizon: int = 32  # of its test and of policy optimisation; the test has four times it where episodes can end
    twin_error: float = 0.25  # of a plain guess's, to pass
    # Of the reward's spread. Sound logs have 0.5% at most; a room without its temperature has 4%, and its twin gives a
    # policy that costs 30 times as much.
    persistent_error: float = 0.025
    optimising_steps: int = 400
    optimising_rate: float = 5e-4
    # In spreads of the reward, a step: for leaving the cloned policy, for the members' disagreement, and for leaving
    # the log's range. The second shrinks where members differ by less than that share of a typical change.
    pull: float = 0.3
    disagreement_penalty: float = 0.1
    slight_disagreement: float = 0.03
    excess_penalty: float = 2.0
    # A rollout's step is unlike the log's past this disagreement or excess, and such steps may make up this share.
    # Sound policies have up to 12%; one that goes through a maze's walls has over 70%.
    lost_disagreement: float = 4.0
    lost_excess: float = 0.25
    most_lost: float = 0.25

    def picks(self, lengths: np.ndarray) -> int:
        """Return N: two episodes, or enough to fill a batch where they are short, or to bound the number of stages."""
        filling = min(math.ceil(self.batch_size / lengths.mean()), len(lengths) // 20)
        return max(2, filling, math.ceil(len(lengths) / self.most_stages))

    def stage_length(self, lengths: np.ndarray, picks: int) -> int:
        """Return a stage's steps: more where there are few stages, so that the whole is long enough to learn."""
        stages = math.ceil(len(lengths) / picks)
        return max(self.stage_steps, 2 * self.steps(int(lengths.sum())) // stages)

    def steps(self, rows: int) -> int:
        """Return the steps of a candidate or a critic. A tiny log needs no more than one a row."""
        return min(max(rows, self.least_rows), int(np.clip(rows // self.rows_a_step, *self.step_range)))

    def lasso(self, inputs: int, rows: int) -> float:
        return self.most_lasso * min(1, 100 * inputs / rows)

    def slow_steps(self, rows: int) -> int:
        return int(np.clip(250 * round(1.2 * rows / 250), *self.slow_step_range))


DEFAULT = Hyperparameters()
