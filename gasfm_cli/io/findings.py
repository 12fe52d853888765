"""What a reader dropped, changed or assumed. Readers add these to `Tracks.findings`."""

from gasfm_cli.scene import FindingKind, Severity

# Any input

REPEATED_OBSERVATIONS = FindingKind(
    "repeated-observations",
    Severity.NOTE,
    cause="Dropped {count:observation/observations} of tracks that were already observed in the same image.",
    remedy="A few are normal for a matcher. If there are many, check that each image and each track has an id of its "
    "own.",
)
TRACKS_RENUMBERED = FindingKind(
    "tracks-renumbered",
    Severity.NOTE,
    cause="Only {num_used:,} of {num_declared:,} track numbers are in use, so the tracks were renumbered.",
    remedy="To keep your numbers, number the tracks without gaps.",
)
SKEW_REMOVED = FindingKind(
    "skew-removed",
    Severity.NOTE,
    cause="K has skew, which COLMAP's camera models lack. It was removed by moving the keypoints, by up to "
    "{max_shift_px:.2f} px.",
    remedy="Use the model's own keypoints with its cameras, not those of the input.",
)
SCALED_TO_PIXELS = FindingKind(
    "scaled-to-pixels",
    Severity.NOTE,
    cause="The coordinates and intrinsics are not in pixels. Both were multiplied by {factor:g} and shifted by "
    "({shift_x:g}, {shift_y:g}). The model and its reprojection errors are in those units.",
    remedy="To get cameras that fit your images, give the coordinates and intrinsics in pixels.",
)

# COLMAP databases and models

MATCHES_NOT_VERIFIED = FindingKind(
    "matches-not-verified",
    Severity.NOTE,
    cause="No pair has been verified, so the raw matches of {num_pairs:pair/pairs} were used.",
    remedy="Run `colmap geometric_verifier` on the database, or match the images again.",
)
PRIOR_UNITS_GUESSED = FindingKind(
    "prior-units-guessed",
    Severity.NOTE,
    cause="The database does not state the coordinate system of its position priors. By their values they are {units}.",
    remedy="If that is wrong, set coordinate_system in a newer COLMAP's table pose_priors, or give --no-gps.",
)
PRIORS_NOT_WGS84 = FindingKind(
    "priors-not-wgs84",
    Severity.NOTE,
    cause="Left out the position priors of {count:image/images}, which are not latitudes and longitudes as the "
    "others are.",
    remedy="Give all priors in one coordinate system.",
)
FRAMES_INCOMPLETE = FindingKind(
    "frames-incomplete",
    Severity.NOTE,
    cause="The database's rigs were not used, since {count:image is/images are} in no frame.",
    remedy="Run `colmap rig_configurator` on the database again, or give --rig.",
)
MATCHES_ALL_REJECTED = FindingKind(
    "matches-all-rejected",
    Severity.NOTE,
    cause="Verification rejected every pair, so the raw matches of {num_pairs:pair/pairs} were used.",
    remedy="Check that the images overlap, and that the cameras in the database are right.",
)
CONFLICTING_MATCHES = FindingKind(
    "conflicting-matches",
    Severity.NOTE,
    cause="Left out {count:,} of {num_matches:,} matches, which would have joined two keypoints of one image into "
    "one track.",
    remedy="A small share is normal. A large one points to repeated texture or to loose matching options.",
)
MODEL_FILES_DISAGREE = FindingKind(
    "model-files-disagree",
    Severity.NOTE,
    cause="The model's files disagree: {points_file} lists {in_points:,} observations and {images_file} lists "
    "{in_images:,}. Those in {images_file} were used.",
    remedy="Export the whole model again with `colmap model_converter`.",
)

# Track tables

COLUMNS_CHOSEN = FindingKind(
    "columns-chosen",
    Severity.NOTE,
    cause="The table has more than one column for the image, the track or the pixel. Used: image = "
    "{image_columns:list}; track = {track_column}; pixel = {pixel_columns:list}.",
    remedy="If these are the wrong columns, remove or rename them.",
)
SIMILAR_IMAGE_NAMES = FindingKind(
    "similar-image-names",
    Severity.NOTE,
    cause="The names {first!r} and {second!r} are nearly the same, and were read as two images.",
    remedy="If they are one image, spell its name the same way in every row.",
)
SIZE_COLUMNS_IGNORED = FindingKind(
    "size-columns-ignored",
    Severity.NOTE,
    cause="Ignored the columns {width_column!r} and {height_column!r}: they do not give each image one size that "
    "contains its points.",
    remedy='Give the image size with --camera, as in --camera "SIMPLE_RADIAL 4000x3000".',
)
ROWS_NOT_VISIBLE = FindingKind(
    "rows-not-visible",
    Severity.NOTE,
    cause="Left out {count:row/rows} marked as not visible (columns: {columns:list}).",
    remedy="To use every row, remove those columns.",
)
ROWS_SKIPPED = FindingKind(
    "rows-skipped",
    Severity.NOTE,
    cause="Skipped {count:row/rows} with no position, with no track id (-1 or NaN), or with a spreadsheet's totals.",
    remedy="If they are observations, fill in their position and track id.",
)

# Point trackers' arrays

TRACKER_AXES = FindingKind(
    "tracker-axes",
    Severity.NOTE,
    cause="Read the array {array!r} as {num_frames:frame/frames} of {num_points:point/points}, with the frames on "
    "axis {frame_axis} (a batch axis is not counted).",
    remedy="If frames and points are swapped, add an array `names` with one name per frame.",
)
POSITIONS_NOT_VISIBLE = FindingKind(
    "positions-not-visible",
    Severity.NOTE,
    cause="Left out {count:position/positions} that are NaN or marked as not visible (arrays: {arrays:list}).",
    remedy="To use every finite position, remove those arrays.",
)
NO_VISIBILITY_ARRAY = FindingKind(
    "no-visibility-array",
    Severity.NOTE,
    cause="There is no visibility array, so every finite position was used. Left out {count:position/positions} "
    "with NaN.",
    remedy="Save the tracker's visibility too, since it gives positions for occluded points as well.",
)

# Other tools' files

OPENSFM_IMAGE_SIZE = FindingKind(
    "opensfm-image-size",
    Severity.NOTE,
    cause="OpenSfM's normalized coordinates were converted to pixels with the image size from {source}.",
    remedy='If that size is wrong, give it with --camera, as in --camera "RADIAL 4000x3000".',
)
IMAGE_SIZES_ASSUMED = FindingKind(
    "image-sizes-assumed",
    Severity.NOTE,
    cause="The file gives no image sizes. Each image got the smallest size that contains its points and is centred "
    "on its principal point.",
    remedy="The poses do not depend on it. To use the model with the images, correct the sizes and shift the "
    "principal points and keypoints with them.",
)
