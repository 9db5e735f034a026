"""`labels.sqlite` of version 1, in which only points had an origin."""

import json
import sqlite3
from typing import Any


def upgrade_store(database: sqlite3.Connection) -> None:
    """A mask or a curve that is still as it was proposed is the model's, and any other a person's."""
    proposed = {}
    for photo, certainty, text in database.execute(
        "SELECT photo, certainty, objects FROM proposals"
    ).fetchall():
        proposed[photo] = _outlines(json.loads(text))
        objects = [entry | {"certainty": certainty} for entry in json.loads(text)]
        for outline in _outlines(objects):
            outline["review"] = "unseen"
        database.execute("UPDATE proposals SET objects = ? WHERE photo = ?", (json.dumps(objects), photo))
    for photo, accepted, text in database.execute("SELECT photo, accepted, objects FROM edits").fetchall():
        for outline in _outlines(objects := json.loads(text)):
            is_models = outline in proposed.get(photo, ())
            outline["review"] = "placed" if not is_models else "accepted" if accepted else "unseen"
        database.execute("UPDATE edits SET objects = ? WHERE photo = ?", (json.dumps(objects), photo))


def _outlines(objects: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [outline for entry in objects for outline in (*entry["masks"], *entry["curves"])]
