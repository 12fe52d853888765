"""What the front end can find about a capture and its photos."""

from __future__ import annotations

from gasfm_cli.scene.findings import FindingKind, Severity

# Why a photo cannot be used.

PHOTO_UNREADABLE = FindingKind(
    "photo-unreadable",
    Severity.LEFT_OUT,
    cause="The file {file} cannot be read ({problem}).",
    remedy="Check that it exists and that you may read it.",
)
PHOTO_FILE_TOO_LARGE = FindingKind(
    "photo-file-too-large",
    Severity.LEFT_OUT,
    cause="The file is larger than the limit of {limit_gb} GB.",
    remedy="Save it as a JPEG, or at a smaller size.",
)
PHOTO_TOO_MANY_PIXELS = FindingKind(
    "photo-too-many-pixels",
    Severity.LEFT_OUT,
    cause="The image is larger than the limit of {limit_megapixels} megapixels.",
    remedy="Scale it down.",
)
PHOTO_UNKNOWN_FORMAT = FindingKind(
    "photo-unknown-format",
    Severity.LEFT_OUT,
    cause="The file is damaged, or not a kind of image that gasfm reads.",
    remedy="Get an intact copy, or convert it to JPEG, PNG or TIFF.",
)
PHOTO_DAMAGED = FindingKind(
    "photo-damaged",
    Severity.LEFT_OUT,
    cause="The file is damaged or cut short.",
    remedy="Get an intact copy.",
)
PHOTO_DUAL_FISHEYE = FindingKind(
    "photo-dual-fisheye",
    Severity.LEFT_OUT,
    cause="The image holds two fisheye circles, which are not stitched.",
    remedy="Export the photos or the clip from the camera's app as equirectangular 360° panoramas.",
)
MASK_UNUSABLE = FindingKind(
    "mask-unusable",
    Severity.LEFT_OUT,
    cause="The photo's mask cannot be used: {problem}.",
    remedy="Save the mask again as a PNG, or delete it to use the whole photo.",
)
MASK_WRONG_SHAPE = FindingKind(
    "mask-wrong-shape",
    Severity.LEFT_OUT,
    cause="The mask has another shape than its photo.",
    remedy="Give the mask the photo's ratio of width to height. It may be smaller or larger.",
)

# What was passed over, assumed or changed.

FILES_NOT_PHOTOS = FindingKind(
    "files-not-photos",
    Severity.NOTE,
    cause="Not read, since they are not photos in a format that gasfm knows: {names:list}.",
    remedy="If any is a photo, convert it to JPEG, PNG or TIFF.",
)
RAW_FILES = FindingKind(
    "raw-files",
    Severity.NOTE,
    cause="Not read, since raw files must first be developed to JPEG or TIFF: {names:list}.",
    remedy="Develop them, unless the folder also holds the same shots as JPEGs.",
)
FOLDERS_PASSED_OVER = FindingKind(
    "folders-passed-over",
    Severity.NOTE,
    cause="Took the photos or frames of {taken:list}. Passed over {folders:list}, with {content}.",
    remedy="To read one of these subfolders instead, give it as the input.",
)
PHOTOS_COPIED = FindingKind(
    "photos-copied",
    Severity.NOTE,
    cause="Not read, since they are copies: {names:list}. Their originals are {originals:list}.",
    remedy="Nothing needs doing: a copy adds no information, and would count twice in training.",
)
COMPANION_FILES = FindingKind(
    "companion-files",
    Severity.NOTE,
    cause="Not read, since they are previews, proxies or copies of a clip, or the clips of Live Photos: {names:list}.",
    remedy="To read such a clip, give it alone.",
)
MASKS_FOUND = FindingKind(
    "masks-found",
    Severity.NOTE,
    cause="Used {count:mask/masks} from {folders:list}, and sought no features where they are black.",
    remedy="To use the whole photos, give only their own subfolder as the input, or move the masks away.",
)
PHOTOS_WITHOUT_MASK = FindingKind(
    "photos-without-mask",
    Severity.NOTE,
    cause="Used whole, since {folder} has no mask for them: {names:list}.",
    remedy="If they need masks, name these as COLMAP does: the mask of a/b.jpg is a/b.jpg.png.",
)
LINEAR_PHOTOS = FindingKind(
    "linear-photos",
    Severity.NOTE,
    cause="{count:photo seems/photos seem} to hold linear values, which were given sRGB's tone curve for colours and "
    "exported images.",
    remedy="To choose the tones yourself, convert the photos to 8 bits.",
)
PHOTOS_MIRRORED = FindingKind(
    "photos-mirrored",
    Severity.NOTE,
    cause="Mirrored, as their orientation tags ask, which COLMAP's tools do not: {names:list}.",
    remedy="Give other tools the images that `gasfm export` writes, rather than the originals.",
)
PANORAMAS_RECOGNISED = FindingKind(
    "panoramas-recognised",
    Severity.NOTE,
    cause="Took {count:image/images} as equirectangular, by their {cues}.",
    remedy="If they are ordinary photos, give --camera SIMPLE_RADIAL.",
)
KEYFRAMES_CHOSEN = FindingKind(
    "keyframes-chosen",
    Severity.NOTE,
    cause="Chose {keyframes:,} of the video's {frames:,} frames, by motion and sharpness.",
    remedy="For more frames use --quality high, and for fewer --quality low.",
)
CLIP_KEYFRAMES_CHOSEN = FindingKind(
    "clip-keyframes-chosen",
    Severity.NOTE,
    cause="Chose {keyframes:,} of the {frames:,} frames of the clip {clip}, by motion and sharpness.",
    remedy="For more frames use --quality high, and for fewer --quality low.",
)
CLIP_UNUSABLE = FindingKind(
    "clip-unusable",
    Severity.WARNING,
    cause="Passed over the clip {problem}",
    remedy="If it is no part of the capture, move it out of the folder.",
)
CLIPS_EXTRACTED = FindingKind(
    "clips-extracted",
    Severity.NOTE,
    cause="Not read, since their frames are among the photos already: {names:list}.",
    remedy="To let gasfm choose the frames, give it the clips alone.",
)
FRAMES_SPOILT = FindingKind(
    "frames-spoilt",
    Severity.NOTE,
    cause="Passed over {count:frame/frames} of {file}: title cards, or blank or faded frames.",
    remedy="The log lists them. If they show the scene, extract the frames yourself and give their folder.",
)
FRAMES_RECOGNISED = FindingKind(
    "frames-recognised",
    Severity.NOTE,
    cause="The {frames:,} photos from {first} on are consecutive frames, so only {keyframes:,} keyframes are matched.",
    remedy="For more keyframes, use --quality high.",
)
VIDEO_DAMAGED = FindingKind(
    "video-damaged",
    Severity.NOTE,
    cause="Part of {file} is damaged or missing, and was passed over.",
    remedy="If the model lacks part of the scene, get an intact copy.",
)
RUN_RESUMED = FindingKind(
    "run-resumed",
    Severity.NOTE,
    cause="Went on from an earlier run, with the features of {photos:photo/photos} and the matches of "
    "{pairs:pair/pairs}.",
    remedy="To start afresh, delete the folder `unfinished` in --out before the run.",
)
FLIGHT_LOG_UNUSABLE = FindingKind(
    "flight-log-unusable",
    Severity.WARNING,
    cause="The positions beside a clip were not used. {problem}",
    remedy="For a model in metres, correct the file, or give --positions.",
)
