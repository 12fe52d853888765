"""When pairs are matched, and which of those that the order of the photos gives."""

import re

import pytest

from examples.render import orbit
from gasfm_cli import reconstruct
from gasfm_cli.frontend import pipeline, rounds
from gasfm_cli.frontend.matching.coarse_to_fine import CoarseToFineMatcher
from gasfm_cli.frontend.pairs import selection
from tests.photos import matches_in, save_all, shoot


def test_matching_starts_before_the_last_features_and_gives_the_same_matches(solved, tmp_path, monkeypatch):
    photos, events = solved[0] / "photos", []
    add_photo, start = pipeline.MatchDatabase.add_photo, rounds.MatchingRounds.start
    monkeypatch.setattr(pipeline.MatchDatabase, "add_photo", lambda *a: events.append("photo") or add_photo(*a))
    monkeypatch.setattr(rounds.MatchingRounds, "start", lambda *a: events.append(a[1]) or start(*a))
    reconstruct(photos, tmp_path / "ahead")
    assert events[:4] == ["photo", "photo", (1, 2), "photo"]
    monkeypatch.setattr(rounds.MatchingRounds, "start", lambda *_: None)
    reconstruct(photos, tmp_path / "in turn")
    assert matches_in(tmp_path / "ahead/database.db") == matches_in(tmp_path / "in turn/database.db")


@pytest.mark.parametrize(("stride", "num_by_order"), [(1, 45), (7, 0)])
def test_an_order_is_followed_only_if_its_sample_matches(tmp_path, monkeypatch, stride, num_by_order):
    """With a stride of 7, the next two photos are taken 105° and 150° further round."""
    match = CoarseToFineMatcher.match

    def match_within_45_deg(self, features, pairs):
        is_near = [(stride * (first - second) + 3) % 24 <= 6 for first, second in pairs]
        return [own if near else own[:0] for own, near in zip(match(self, features, pairs), is_near, strict=True)]

    monkeypatch.setattr(CoarseToFineMatcher, "match", match_within_45_deg)
    monkeypatch.setattr(selection, "NUM_SAMPLED", 20)
    pictures = shoot(orbit(24))
    report = reconstruct(
        save_all(tmp_path / "photos", [pictures[stride * i % 24] for i in range(24)]), tmp_path / "out"
    )
    assert int(re.search(r"(\d+) by order of capture", (tmp_path / "out/gasfm.log").read_text())[1]) == num_by_order
    assert report.registered == 24
