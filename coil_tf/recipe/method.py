"""The default recipe as a method: from the user's options to a `Recipe`, and from its results to the run's record."""

import dataclasses
import logging

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json
from coil_tf.base.text import counted
from coil_tf.curriculum.elite import top_share
from coil_tf.data.dataset import Dataset
from coil_tf.engine.cloning import learns_slowly
from coil_tf.engine.job import Job
from coil_tf.engine.method import Method
from coil_tf.methods.coil import Coil, describe
from coil_tf.policies.actor import Actor
from coil_tf.policies.storage import save_actor
from coil_tf.recipe import default
from coil_tf.recipe.choosing import CLONE_ALL, CURRICULUM, TWIN, Choice
from coil_tf.recipe.default import CLONE_BEST, PHASES, RIVALS, WEIGHTED, Recipe, Results
from coil_tf.recipe.ranking import Ranking, rank_episodes
from coil_tf.runs.run import CANDIDATES
from coil_tf.runs.settings import Settings

logger = logging.getLogger(__name__)

NAMES = (CURRICULUM, *RIVALS, TWIN)
PARTS = ("finish_steps", "by_start", "advantage", "focus", "twin", "keep")  # options that go beyond Algorithm 1


def with_recipe(method: Method) -> Method:
    """Return the default recipe in the place of plain COIL, unless another recipe is asked for with no part of ours."""
    request = method.request
    is_wanted = request.recipe == "default" or any(request.get(name) for name in PARTS)
    return DefaultRecipe(request) if isinstance(method, Coil) and is_wanted else method


class DefaultRecipe(Coil):
    recipe: Recipe | None = None
    _kept = CURRICULUM

    @property
    def chooses_shape(self) -> bool:
        return self.request.recipe == "default" and not self.request.get("preset")

    def check(self, dataset: Dataset) -> None:
        super().check(dataset)
        if self.request.get("advantage") and not dataset.has_step_rewards:
            raise CoilError(
                "has a score an episode, but --advantage needs a reward a step; leave it out", dataset.origin
            )
        if self.request.get("focus"):
            logger.warning("--focus has no effect: the recipe has no mode selection.")
        if self.request.get("keep") not in (None, *NAMES):
            raise CoilError(f"--keep must be one of {', '.join(NAMES)}, not {self.request.get('keep')!r}")

    def settle(self, dataset: Dataset, episodes: np.ndarray, settings: Settings) -> Settings:
        """Under the other recipes, only the parts that were asked for are on."""
        settings, hyper = super().settle(dataset, episodes, settings), self.hyper
        by_context = self.request.get("by_start") if settings.recipe == "default" else settings.by_start
        ranking = self.recipe.ranking if self.recipe else rank_episodes(dataset, episodes, hyper, by_context)
        if learns_slowly(dataset, settings) and not ranking.distinct and not ranking.by_goal:  # it needs every row
            ranking = dataclasses.replace(ranking, elite=episodes)
        rows = int(dataset.lengths[episodes].sum())
        no_judge, steps = self._why_no_judge(dataset, ranking), hyper.steps(rows)
        if settings.recipe == "default":
            chosen = {"advantage": not no_judge, "twin": not ranking.by_goal, "finish_steps": steps // 2}
            slowly = self._for_slow_learning(dataset, episodes, ranking) if learns_slowly(dataset, settings) else {}
            settings = self.request.fill(settings, **chosen | slowly)
        rivals = _rivals(dataset, settings, no_judge)
        twin_steps = hyper.twin_steps if settings.twin else 0
        self.recipe = Recipe(ranking, rivals, steps, twin_steps, no_judge if rivals else "it has no rivals")
        return dataclasses.replace(settings, by_start=ranking.by_context, focus=False)

    def _why_no_judge(self, dataset: Dataset, ranking: Ranking) -> str | None:
        if not dataset.has_step_rewards:
            return "the judge needs a reward or a cost for each step"
        if dataset.spec.cameras:
            return "the judge cannot see pictures"
        if dataset.steps < self.hyper.least_rows and not self.request.get("advantage"):
            return f"the judge needs {self.hyper.least_rows:,} steps"
        return "the rewards would have the judge favour slowness" if ranking.by_goal else None

    def _for_slow_learning(self, dataset: Dataset, episodes: np.ndarray, ranking: Ranking) -> Json:
        """Nearly all of the steps go to fine-tuning."""
        brief = {"n": max(2, len(episodes) // 10), "stage_steps": self.hyper.stage_steps // 4}
        steps = self.hyper.slow_steps(int(dataset.lengths[ranking.elite].sum()))
        return {"advantage": False, "finish_steps": steps} | ({} if self.request.get("preset") else brief)

    def reasons(self, settings: Settings) -> list[str]:
        assert self.recipe
        phases, elite = [describe(settings)], counted(len(self.recipe.ranking.elite), "episode")
        phases += [f"{settings.finish_steps:,} steps on the best {elite}"] if settings.finish_steps else []
        phases += [phase.description for phase in PHASES[1:] if phase.steps(self.recipe)]
        return [self.recipe.ranking.sentence(), f"Plan: {', then '.join(phases)}."]

    def cloned_last(self, dataset: Dataset, episodes: np.ndarray, settings: Settings) -> np.ndarray | None:
        """Before training, those of the curriculum. The weighted candidates and the twin choose no episodes."""
        if self._kept == CLONE_BEST and dataset.fair_returns is not None:
            return top_share(dataset.fair_returns, episodes, self.hyper.best_share)
        if self._kept != CURRICULUM:
            return episodes if self._kept == CLONE_ALL else None
        return self.recipe.ranking.elite if self.recipe and settings.finish_steps else None

    def train(self, job: Job) -> Actor:
        assert self.recipe
        results = default.run(job, self.recipe)
        for name, actor in results.candidates.items():
            job.session.check_finite(actor.weights, name)
            save_actor(actor, job.session.folder / CANDIDATES / f"{name}.npz")
        choice = _kept(job, self.recipe, results)
        self._kept = choice.name
        job.session.findings |= _findings(results, choice)
        return results.candidates[choice.name]


def _rivals(dataset: Dataset, settings: Settings, no_judge: str | None) -> tuple[str, ...]:
    """Return the names of the candidates that clone beside the curriculum. The one to --keep must be made."""
    is_default, keep = settings.recipe == "default", settings.keep
    rivals = [CLONE_ALL] if is_default or settings.advantage or settings.twin or keep else []
    if (is_default and not no_judge and not learns_slowly(dataset, settings)) or keep == CLONE_BEST:
        rivals.append(CLONE_BEST)
    if settings.advantage and not dataset.spec.cameras:
        rivals += WEIGHTED
    if keep not in (None, CURRICULUM, *rivals, TWIN if settings.twin else None):
        made = ", ".join([CURRICULUM, *rivals])
        raise CoilError(f"gives no candidate {keep} with these options; --keep one of {made}", dataset.origin)
    return tuple(rivals)


def _kept(job: Job, recipe: Recipe, results: Results) -> Choice:
    choice, wanted = results.choice, job.settings.keep
    if recipe.no_judge:
        choice = dataclasses.replace(choice, why=recipe.no_judge)
    if wanted and wanted not in results.candidates:
        logger.warning("There is no %s candidate to keep, so %s is kept.", wanted, choice.name)
    elif wanted and wanted != choice.name:
        return dataclasses.replace(choice, name=wanted, why=f"--keep names it, in the place of {choice.name}")
    return choice


def _findings(results: Results, choice: Choice) -> Json:
    """Return what the run's record says of the twin, of any loops and of the candidates, each with a sentence."""
    findings: Json = {}
    if test := results.twin:
        dropped = f"The twin passed its test, but the policy that was optimised in it lost: {choice.twin_objection}."
        findings["twin"] = {
            "passed": test.twin is not None,
            "kept": choice.name == TWIN,
            "gain": choice.twin_gain,
            "state_error": test.state_error,
            "reward_error": test.reward_error,
            "sentence": dropped if choice.twin_objection else test.sentence,
        }
    found, left = results.loops
    if found:
        sentence = (
            f"The policy looped for ever in {counted(found, 'state')} of the log; {left:,} remain after retraining."
        )
        findings["loops"] = {"found": found, "left": left, "sentence": sentence}
    judgement = results.judgement
    findings["judge"] = {
        "candidates": [
            {"name": name, "gain": judgement and judgement.gain(name, CLONE_ALL), "kept": name == choice.name}
            for name in results.candidates
        ],
        "values": judgement and {name: own.tolist() for name, own in judgement.values.items()},
        "lead_over_log": judgement and judgement.lead(choice.name) / judgement.near_tie,  # in near ties
        "sentence": f"Kept {choice.name} of {counted(len(results.candidates), 'candidate')}: {choice.why}.",
    }
    return findings
