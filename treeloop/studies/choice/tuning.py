"""Each scheme at its best: pilot runs pick its sizes from its short list."""

from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.choice import policy
from treeloop.common.streams import derive_seed
from treeloop.simulation.batch import Progress
from treeloop.simulation.engine import playable
from treeloop.studies.choice.ranking import ranked
from treeloop.studies.choice.trial import Trials


def best_of_each(
    lists: list[list[Blueprint]],
    runs: int,
    workers: int | None,
    progress: Progress | None = None,
    fast: bool = True,
) -> list[Blueprint]:
    """Return the best scheme of each list, by pilot runs on other draws than the study's."""
    pilots = {
        each: playable(each.scenario.model_copy(update={"seed": derive_seed(each.seed, "pilot")}))
        for schemes in lists
        for each in schemes
    }
    essential = [pilots[schemes[0]] for schemes in lists]
    trials = Trials(list(pilots.values()), essential, workers, progress, fast)
    trials.run_each(runs)
    found = trials.found
    entrants = {each: found[pilot].entrant for each, pilot in pilots.items() if pilot in found}

    def best_of(schemes: list[Blueprint]) -> Blueprint:
        kept = [each for each in schemes if each in entrants]
        return kept[ranked([entrants[each] for each in kept], policy.TIE_IN_TUNING)[0]]

    return list(map(best_of, lists))
