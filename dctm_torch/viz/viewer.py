"""The interactive viewer, as text or a file."""

from ..io.atomic import PathLike, write_bytes
from ..match import Match
from ..viewer.page import render


def viewer(
    match: Match, path: PathLike | None = None, *, names: tuple[str, str] = ("source", "target")
) -> str:
    """The page as text, also written to `path` if one is given. `names` are the images' captions."""
    page = render(match.sides, names)
    if path is not None:
        write_bytes(path, page.encode("utf-8", "replace"))
    return page
