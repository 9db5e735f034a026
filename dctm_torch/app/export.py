"""Writing the labels in another tool's format."""

from pathlib import Path

from ..labels.saving import losses, save_labels
from .project import ACCEPTED, EDITED, EMPTY, PROPOSED, Project

FOLDER = "export"


def export(project: Project, format: str, with_proposals: bool) -> tuple[Path, str]:
    """Returns what `Labels.load` takes, and a note on what was written.

    Few formats can say who placed a point. So the table, which can, is always written too.
    """
    statuses = (ACCEPTED, EDITED, *(PROPOSED, EMPTY) * with_proposals)
    labels = project.labels(sorted(number for status in statuses for number in project.listed()[status]))
    if not labels.annotations:
        raise ValueError("there are no labels to export yet")
    path = save_labels(labels, project.folder / FOLDER / format, format, warn=False)
    notes = [f"{len(labels.annotations):,} objects in {len(labels.images):,} photos."]
    if lost := losses(labels, format):
        notes.append(f"This format cannot hold {', '.join(lost)}.")
    if format != "csv" and any(one.review for one in labels.annotations):
        table = save_labels(labels, project.folder / FOLDER / "csv", "csv", warn=False, may_be_empty=True)
        notes.append(f"{table} says of each point whether it was placed, accepted or not seen.")
    return path, " ".join(notes)
