"""Judge the pairs that contradict every model, since the pairs around them outvote them in every rival.

Either they are false, or each chain of fitting pairs between their views has a false link. Whichever lacks far more of
the matches that its pose predicts is the false one.
"""

from __future__ import annotations

import numpy as np

from gasfm_cli.sfm.disambiguate.candidate import DECISIVE_GAP, DECISIVE_RATIO, MIN_EXPECTED, Candidate
from gasfm_cli.sfm.disambiguate.proposals import linked_views, missing_nearby


def between_copies(candidate: Candidate, unexplained: np.ndarray) -> np.ndarray:
    """The false ones among the contradicting pairs in the mask `unexplained`. Those that share views go together."""
    pairs, resections, num_views = candidate.pairs, candidate.resections, candidate.model.tracks.num_views
    judged = unexplained & candidate.contradicting & candidate.misfits
    is_false = np.zeros_like(judged)
    if not judged.any():
        return is_false
    lacking = missing_nearby(pairs, candidate.support, num_views)
    group_of_pair = linked_views(pairs.views[judged], num_views)[pairs.views[:, 0]]
    for label in np.unique(group_of_pair[judged]).tolist():
        group = judged & (group_of_pair == label)
        no_stronger = candidate.fits & (pairs.strength <= pairs.strength[group].max())
        usual = candidate.missing_share(no_stronger, otherwise=0.0)  # true pairs lack matches too, weak ones more
        own = resections.missing[group].sum() / (resections.expected[group].sum() + MIN_EXPECTED)
        far_fewer = (own - DECISIVE_GAP) / DECISIVE_RATIO
        if usual < far_fewer:
            part = linked_views(pairs.views[candidate.fits & (lacking < far_fewer)], num_views)[pairs.views]
            is_false |= group & (part[:, 0] == part[:, 1])
    return is_false
