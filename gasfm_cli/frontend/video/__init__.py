"""From a video to keyframes."""
