import numpy as np

from gasfm_cli.geometry.camera.terms import (
    COLMAP_MODELS,
    CX,
    CY,
    FOCAL,
    NUM_TERMS,
    NUM_VIEW_TERMS,
    TERMS,
    TRIAL_GROUPS,
    prior_sigmas,
)


def test_every_column_has_a_row_and_a_way_to_be_freed():
    assert sorted(TERMS) == list(range(NUM_TERMS))
    tried = [term for group in TRIAL_GROUPS for term in group]
    assert sorted([FOCAL, CX, CY, *tried]) == sorted(TERMS)
    assert all(term < NUM_VIEW_TERMS for term, row in TERMS.items() if row.zoom_sigma)


def test_sigmas_in_pixels_follow_the_longer_side():
    small, large = prior_sigmas(np.array([[400.0, 300], [900, 1200]]))
    np.testing.assert_allclose(large / small, np.where(np.isin(np.arange(NUM_TERMS), (CX, CY)), 3, 1))


def test_every_term_can_be_written_in_some_colmap_model():
    assert {term for terms in COLMAP_MODELS.values() for term in terms} == set(TERMS)
