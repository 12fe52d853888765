"""What an export crops, renames, moves or leaves out."""

from __future__ import annotations

from gasfm_cli.scene.findings import FindingKind, Severity

_CROP = "so its images are cropped to {across_deg:.0f}° x {down_deg:.0f}°, {width} x {height} pixels."

WIDE_LENS_CROPPED = FindingKind(
    "export-wide-lens-cropped",
    Severity.NOTE,
    cause="Camera {camera_id} is too wide for a pinhole, " + _CROP,
    remedy="To use the whole field of view, give the model and the photos to a trainer that supports this lens.",
)
DISTORTION_CROPPED = FindingKind(
    "export-distortion-cropped",
    Severity.NOTE,
    cause="Camera {camera_id} has distortion or an off-centre principal point, " + _CROP,
    remedy="To use the whole photos, give the model and the photos to a trainer that supports this lens.",
)
IMAGES_RENAMED = FindingKind(
    "export-images-renamed",
    Severity.NOTE,
    cause="Renamed {count:image/images} as trainers need, such as {old} to {new}. report.json lists the names.",
    remedy="Look up an image's new name under `names` in the export's report.json.",
)
PHOTOS_TURNED = FindingKind(
    "export-photos-turned",
    Severity.NOTE,
    cause="By the points' colours, these photos lie another way round than in the model, and were turned to fit it: "
    "{names:list}.",
    remedy="None is needed if a tool has applied their orientation tags, as many do when they resize.",
)
PANORAMAS_SPLIT = FindingKind(
    "export-panoramas-split",
    Severity.NOTE,
    cause="Cut {count:panorama/panoramas} into {num_views:,} pinhole views.",
    remedy="Look up a panorama's views under `panorama_views` in the export's report.json.",
)
MASKS_EXPORTED = FindingKind(
    "export-masks-written",
    Severity.NOTE,
    cause="Wrote masks into masks/. {count:,} of the {num_photos:,} photos have one, and any other gets a white one.",
    remedy="Give the folder to the trainer, if it does not look there itself.",
)
ORIGIN_MOVED = FindingKind(
    "export-origin-moved",
    Severity.NOTE,
    cause="The origin was moved into the scene, which lay too far from it for the 32-bit floats that trainers use.",
    remedy="To return to the model's coordinates, invert `export_from_model` in the export's report.json.",
)
PHOTOS_LEFT_OUT = FindingKind(
    "export-photos-left-out",
    Severity.WARNING,
    cause="Left out {names:list}: {reason}.",
    remedy="Give --images the photos that the model was made from.",
)
TIMES_FROM_NAMES = FindingKind(
    "export-times-from-names",
    Severity.NOTE,
    cause="The times in {file} are the timestamps in the images' names.",
    remedy="If those numbers are no times, replace the file's first column.",
)
TIMES_UNKNOWN = FindingKind(
    "export-times-unknown",
    Severity.NOTE,
    cause="The images have no known times, so {file} gives each one's {stand_in} instead.",
    remedy="For times in seconds, reconstruct from the video itself, or divide the first column by the frame rate.",
)
