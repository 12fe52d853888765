"""The steps by which the effort grows. Each names the variants of two photos that are matched with each other."""

from __future__ import annotations

from dataclasses import dataclass

from gasfm_cli.frontend.features.variants import Variant
from gasfm_cli.frontend.settings import EFFORTS, Effort

TILT = 2.2  # as a surface looks from 63° aside; SIFT bridges the tilts in between, and some more

PLAIN = Variant()  # the features that every photo already has
FAINT = Variant(even_contrast=True)
SQUEEZED = tuple(Variant(tilt=TILT, direction_deg=direction_deg) for direction_deg in (0, 45, 90, 135))


@dataclass(frozen=True)
class Step:
    description: str  # for the log
    combinations: tuple[tuple[Variant, Variant], ...]  # a variant of the first photo and one of the second
    effort: Effort | None = None  # at which the features are found, if not at that of the first ones
    is_guided: bool = False  # whether features are sought only where the model predicts them

    @property
    def variants(self) -> list[Variant]:
        return list(dict.fromkeys(variant for combination in self.combinations for variant in combination))


STEPS = (
    Step(
        "affine-warped copies",
        (*((squeezed, PLAIN) for squeezed in SQUEEZED), *((PLAIN, squeezed) for squeezed in SQUEEZED)),
    ),
    Step("finer and fainter features", ((FAINT, FAINT),), EFFORTS["high"]),
    Step("a search guided by the model", ((PLAIN, PLAIN), (FAINT, FAINT)), EFFORTS["high"], is_guided=True),
)
AS_AT_FIRST = Step("their first features", ((PLAIN, PLAIN),))
