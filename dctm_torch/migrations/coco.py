"""The review page's downloads up to release 0.2, which held only photos that a person had accepted."""

from typing import Any


def is_all_checked(info: dict[str, Any]) -> bool:
    return "accepted or corrected in its review page" in info["description"]
