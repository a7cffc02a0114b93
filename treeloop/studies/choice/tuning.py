"""Each scheme at its best: pilot runs pick its sizes from its short list."""

from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.choice import policy
from treeloop.common.streams import derive_seed
from treeloop.simulation.batch import Progress
from treeloop.simulation.engine import playable
from treeloop.studies.choice.ranking import ranked
from treeloop.studies.choice.trial import tried


def best_of_each(
    lists: list[list[Blueprint]], runs: int, workers: int | None, progress: Progress | None = None
) -> list[Blueprint]:
    """Return the best scheme of each list, by pilot runs on other draws than the study's."""
    pilots = {
        each: playable(each.scenario.model_copy(update={"seed": derive_seed(each.seed, "pilot")}))
        for schemes in lists
        for each in schemes
    }
    essential = [pilots[schemes[0]] for schemes in lists]
    found = tried(list(pilots.values()), essential, runs, workers, progress=progress)
    entrants = {each: trial.entrant for each, trial in zip(pilots, found, strict=True) if trial}

    def best_of(schemes: list[Blueprint]) -> Blueprint:
        kept = [each for each in schemes if each in entrants]
        return kept[ranked([entrants[each] for each in kept], policy.TIE_IN_TUNING)[0]]

    return list(map(best_of, lists))
