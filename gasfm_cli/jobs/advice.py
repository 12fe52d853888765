"""What to do differently when a capture fails, in a photographer's words."""

from __future__ import annotations

from gasfm_cli.frontend.images.catalog import some_of
from gasfm_cli.frontend.pairs.selection import strong_groups
from gasfm_cli.frontend.pipeline import MatchingPipeline

FEW_FEATURES = 200  # an ordinary photo has thousands
MORE_DETAIL = (
    "Keep patterned things in the frame, not only plain walls, sky or shiny surfaces, "
    "and use more light or a faster shutter against blur."
)
MORE_OVERLAP = (
    "Take smaller steps, so that each shot shares two thirds of its view with the last, and keep the scene still."
)
MORE_PARALLAX = (
    "Walk sideways or round the subject between shots rather than turning on the spot, "
    "and come closer with a wider lens rather than zooming in."
)


def _plain_photos(front_end: MatchingPipeline, image_ids: list[int]) -> list[str]:
    return [front_end.photos[i].name for i in image_ids if front_end.database.num_features(i) < FEW_FEATURES]


def after_failure(front_end: MatchingPipeline) -> str:
    image_ids = list(front_end.photos)
    plain = _plain_photos(front_end, image_ids)
    if len(plain) >= len(image_ids) / 2:
        return f"There is almost no sharp detail in {some_of(plain)}. {MORE_DETAIL}"
    if len(strong_groups(image_ids, front_end.inliers)[0]) <= len(image_ids) / 2:
        return f"Most pictures have too little in common with the others. {MORE_OVERLAP}"
    return f"The pictures overlap, but do not show the scene's depth. {MORE_PARALLAX}"


def for_left_out(front_end: MatchingPipeline, image_ids: list[int]) -> list[str]:
    if not image_ids:
        return []
    matched = strong_groups(front_end.photos, front_end.inliers)[0]
    plain: list[str] = []
    flat: list[str] = []
    apart: list[str] = []
    for image_id in image_ids:
        is_plain = front_end.database.num_features(image_id) < FEW_FEATURES
        kind = plain if is_plain else flat if image_id in matched else apart
        kind.append(front_end.photos[image_id].name)
    advice = (
        (plain, f"There is almost no sharp detail in {some_of(plain)}. {MORE_DETAIL}"),
        (apart, f"The rest have too little in common with {some_of(apart)}. {MORE_OVERLAP} Or try --quality high."),
        (
            flat,
            f"The rest overlap with {some_of(flat)}, but too little or from the same spot. Show each part of the scene "
            "in three shots or more, and step sideways between them rather than turning on the spot.",
        ),
    )
    return [text for names, text in advice if names]
