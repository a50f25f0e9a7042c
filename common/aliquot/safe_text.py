"""Text from a peer, a file or a driver, made safe for a terminal or a log."""

_MAX_CHARACTERS = 1_000
# Only this many times the length is looked at, so that a huge text takes no time.
_LOOK_AHEAD = 10


def printable(text: str) -> str:
    """It keeps its line breaks. Any other character that cannot be shown becomes a question mark."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text[:_MAX_CHARACTERS])


def one_line(text: str, length: int = 400, *, replacement: str = "?") -> str:
    """At most `length` characters, which cannot pass for a line of their own."""
    shown = "".join(
        c if c.isprintable() or c.isspace() else replacement for c in text[: _LOOK_AHEAD * length]
    )
    return " ".join(shown.split())[:length].strip()
