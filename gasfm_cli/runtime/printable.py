"""Make users' text safe to show on a terminal or in a log."""


def printable(text: str) -> str:
    """Control characters become escapes such as `\\n`, so a file's name can neither add a line nor drive a terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
