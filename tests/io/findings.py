"""Look up a reader's findings by their codes."""


def figures(tracks, code):
    """The figures of the one finding with this code. Its message must be among the notes."""
    (finding,) = (finding for finding in tracks.findings if finding.code == code)
    assert finding.message in tracks.notes
    return finding.figures
