"""The product's words for a summary that is given as users get it: as a dict."""

from treeloop.scoring.summary import Summary
from treeloop.wording import cautions as _cautions
from treeloop.wording import figures as _figures
from treeloop.wording import verdict as _verdict


def _of_a_dict(words):
    return lambda summary: words(Summary(**summary))


cautions, figures = _of_a_dict(_cautions.cautions), _of_a_dict(_figures.figures)
headline, tone, verdict = map(_of_a_dict, (_verdict.headline, _verdict.tone, _verdict.verdict))
