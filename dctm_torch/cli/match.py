"""`dctm match`."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import numpy as np
from PIL import Image

from .. import geometry, viz
from ..io.atomic import atomic_path, refuse_to_replace
from ..io.flow import write_flo, write_kitti
from ..io.images import read_image, read_labels, to_pil, write_png
from ..io.inputs import as_batch
from ..io.keypoints import Keypoints, read_keypoints
from ..io.tables import write_table
from ..match import Match
from .shared import build_model, check_output


def run(arguments: Namespace) -> None:
    check_output(arguments.output)
    source, target = (as_batch(read_image(p), str(p), True) for p in (arguments.source, arguments.target))
    names = arguments.source.name, arguments.target.name
    writers: dict[str, Callable[[Path, Match], object]] = {}
    if arguments.kitti:  # first, as the one output that a flow can be too large for
        writers["flow-kitti.png"] = lambda path, match: write_kitti(path, match.flow, match.valid[0, 0])
    writers |= {
        "flow.flo": lambda path, match: write_flo(path, match.flow),
        "match.dctm": lambda path, match: match.save(path),
        "warped.png": lambda path, match: write_png(path, to_pil(match.warp(target)[0])),
        "overview.png": _write_overview,
        "viewer.html": lambda path, match: viz.viewer(match, path, names=names),
    }
    if arguments.morph:
        writers["morph.gif"] = lambda path, match: viz.morph(match, path)
    if arguments.keypoints:
        keypoints = read_keypoints(arguments.keypoints)
        writers["matched-keypoints.csv"] = lambda path, match: _write_keypoints(path, match, keypoints)
    if arguments.mask:
        labels = _read_mask(arguments.mask, (target.shape[3], target.shape[2]))
        name = "warped-mask.tif" if labels.mode in ("I", "F", "CMYK") else "warped-mask.png"
        writers[name] = lambda path, match: _write_mask(path, match, labels)

    inputs = filter(None, (arguments.source, arguments.target, arguments.keypoints, arguments.mask))
    refuse_to_replace(inputs, [arguments.output / name for name in writers])
    match = build_model(arguments).match(source, target)
    for name, write in writers.items():
        write(arguments.output / name, match)
        print(f"wrote {arguments.output / name}")


def _write_overview(path: Path, match: Match) -> None:
    with atomic_path(path) as partial:
        viz.overview(match).savefig(partial, dpi=110)


def _write_keypoints(path: Path, match: Match, keypoints: Keypoints) -> None:
    moved = match.transfer(keypoints.points)[0].cpu()
    places = geometry.to_unit(keypoints.points, match.source_size)[None, None]
    confidence = geometry.sample(match.confidence.cpu(), places).flatten() * geometry.inside(places).flatten()
    rows: list[list] = [["x", "y", "target_x", "target_y", "confidence"]]
    for ours, theirs, trust in zip(
        keypoints.points.tolist(), moved.tolist(), confidence.tolist(), strict=True
    ):
        rows.append([round(value, 3) for value in (*ours, *theirs, trust)])
    if keypoints.names is not None:
        rows = [[name, *row] for name, row in zip(["name", *keypoints.names], rows, strict=True)]
    write_table(path, rows)


def _read_mask(path: Path, target_size: tuple[int, int]) -> Image.Image:
    labels = read_labels(path)
    if labels.size != target_size:
        sizes = ["{}x{}".format(*size) for size in (labels.size, target_size)]
        raise ValueError(
            f"{path} is {sizes[0]} and the target is {sizes[1]}: --mask takes the target's labels"
        )
    return labels


def _write_mask(path: Path, match: Match, labels: Image.Image) -> None:
    values = match.warp(labels, "nearest")[0].movedim(0, 2).cpu().numpy()
    image = Image.fromarray(np.ascontiguousarray(values[..., 0] if values.shape[2] == 1 else values))
    if labels.mode == "P":
        image.putpalette(labels.getpalette() or [])
    with atomic_path(path) as partial:
        image.save(partial)
