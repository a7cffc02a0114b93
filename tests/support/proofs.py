"""What the proof says of a scheme, without `design`'s runs."""

from treeloop.studies.design.evaluator import SchemeEvaluator


def verdict_of(blueprint):
    return SchemeEvaluator(blueprint.scenario).verdict(blueprint).option
