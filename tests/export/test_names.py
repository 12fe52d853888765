import random
import re

from gasfm_cli.export.names import flat_names


def test_names_are_flat_and_differ_before_their_suffix():
    names = ["a.jpg", "A.png", "b/a.HEIC", "b_a.jpg", "c.tif", "../d"]
    assert list(flat_names(names).values()) == ["a.jpg", "A_2.png", "b_a.jpg", "b_a_2.jpg", "c.png", "_d.png"]


def test_names_stay_readable_in_ascii():
    names = ["château.jpg", "chateau.jpg", "城.jpg", "\\xe9t\\xe9.jpg"]
    assert list(flat_names(names).values()) == ["chateau.jpg", "chateau_2.jpg", "u57ce.jpg", "xe9t_xe9.jpg"]


def test_any_name_becomes_one_visible_file_of_its_own():
    pieces = ["/", "\\", ".", "..", "C:", "a", "A", "é", "城", "\uff0f", "\u2025", "\n", "\\xe9", ".jpg", "x" * 150]
    rng = random.Random(0)
    names = list(dict.fromkeys("".join(rng.choices(pieces, k=rng.randint(0, 6))) for _ in range(2000)))
    flat = list(flat_names(names).values())
    assert all(re.fullmatch(r"\w[\w.]{0,220}\.(jpg|png)", name, re.ASCII) for name in flat)
    assert len({name[:-4].lower() for name in flat}) == len(names)
