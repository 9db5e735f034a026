"""The one reader of labels: it tells the formats apart by their content, and finds the images."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path, PureWindowsPath

from ..atomic import PathLike, is_file
from ..tables import locate, parse_table
from ..text import parse_json, read_text
from .coco import parse_coco
from .labelme import parse_labelme
from .object_rows import parse_object_rows
from .objects import LabelledObject
from .point_rows import parse_point_rows


def read_labels(path: PathLike) -> list[LabelledObject]:
    """The objects in one file, with their images as it names them."""
    text = read_text(path)
    if text.lstrip()[:1] in ("{", "[") and (Path(path).suffix.lower() != ".csv" or text.rstrip()[-1] in "}]"):
        data = parse_json(path, text)
        return (
            parse_labelme(path, data)
            if isinstance(data, dict) and "shapes" in data
            else parse_coco(path, data)
        )
    table = parse_table(path, text)
    try:
        objects = parse_object_rows(table)
        return parse_point_rows(path, table) if objects is None else objects
    except ValueError as error:
        raise ValueError(f"{path}{', ' if str(error).startswith('line ') else ': '}{error}") from error


def read_objects(path: Path, images: Path | None = None) -> list[LabelledObject]:
    """The objects that have a labelled point. File names start at `images`, or else near the file."""
    if not (objects := [one for one in read_labels(path) if one.labelled.any()]):
        raise ValueError(f"{path} has no labelled keypoints")
    return with_images(objects, path, [images] if images else usual_folders(path))


def usual_folders(path: Path) -> list[Path]:
    """Where tools keep the images of a file of labels. DeepLabCut's paths start two folders up."""
    folder = path.parent
    return [folder, folder / "images", folder / ".." / "images", folder / ".." / ".."]


def with_images(objects: list[LabelledObject], path: Path, folders: Sequence[Path]) -> list[LabelledObject]:
    """The objects with their images' real paths. A folder that has them all wins over the others."""
    names = list(dict.fromkeys(str(one.image) for one in objects))
    if "." in names:
        raise ValueError(f"{path} does not say which image each point is on: add a column headed image")
    if whole := next((f for f in folders if all(is_file(locate(f, name)) for name in names)), None):
        folders = [whole]
    found = {}
    for name in names:
        places = [locate(folder, name) for folder in folders] + [folders[0] / PureWindowsPath(name).name]
        if (place := next(filter(is_file, places), None)) is None:
            raise FileNotFoundError(
                f"{path} names the image {places[0]}, which is missing. If the images are elsewhere, give "
                "--images"
            )
        found[name] = place
    if len(set(found.values())) < len({name.replace("\\", "/") for name in names}):
        raise FileNotFoundError(
            f"{path} names images in folders that are missing. If they are elsewhere, give --images"
        )
    return [replace(one, image=found[str(one.image)]) for one in objects]
