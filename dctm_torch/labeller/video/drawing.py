"""A copy of a video with its labels on it."""

from collections.abc import Iterable, Mapping
from contextlib import closing
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import Any

from PIL import Image, ImageDraw

from ...io.atomic import atomic_path
from ...io.frames import frames_or_losses
from ...io.images import to_pil
from ...io.video import Frame
from ...jobs.threads import read_ahead
from ...labels.annotation import Annotation, Category
from ..palette import label_colours
from .rows import DAMAGED, FrameLabels
from .sequence import Clip

_TICK = Fraction(1, 60_000)  # seconds. MPEG-4 takes no finer
_STACK_RATE = 10  # frames a second, where the file gives no times
_MASK_OPACITY = 90


def draw_video(path: Path, clip: Clip, rows: Iterable[FrameLabels], kinds: Mapping[str, Category]) -> None:
    """Write the labelled frames, upright, each at its own time."""
    import av

    first = next(rest := (row for row in rows if row.how != DAMAGED))
    height, width = (side + side % 2 for side in first.size)  # players need even sides
    with (
        atomic_path(path) as partial,
        av.open(str(partial), "w") as container,
        closing(read_ahead(frames_or_losses(clip.path, clip.numbers()))) as decoded,
    ):
        stream: Any = container.add_stream("libx264" if "libx264" in av.codecs_available else "mpeg4")
        stream.codec_context.width = width
        stream.codec_context.height = height
        stream.codec_context.pix_fmt = "yuv420p"
        stream.codec_context.time_base = _TICK
        tick = -1
        frames = (frame for frame in decoded if isinstance(frame, Frame))
        for count, (row, frame) in enumerate(zip(chain([first], rest), frames, strict=False)):
            picture = _drawn(to_pil(frame.pixels), row, kinds)
            picture = picture.crop((0, 0, width, height)) if row.size == first.size else picture
            has_times = row.seconds is not None and first.seconds is not None
            seconds = (row.seconds or 0) - (first.seconds or 0) if has_times else count / _STACK_RATE
            encoded = av.VideoFrame.from_image(picture.resize((width, height)))
            encoded.pts = tick = max(tick + 1, round(seconds / _TICK))
            encoded.time_base = _TICK
            container.mux(stream.encode(encoded))
        container.mux(stream.encode())


def _drawn(picture: Image.Image, row: FrameLabels, kinds: Mapping[str, Category]) -> Image.Image:
    pen = ImageDraw.Draw(picture, "RGBA")
    radius = max(2.5, max(picture.size) / 220)
    for annotation in row.annotations:
        for mask, colour in zip(annotation.masks.values(), _colours(len(annotation.runs)), strict=True):
            picture.paste(colour, mask=Image.fromarray(mask.byte().numpy() * _MASK_OPACITY))
        for curve in annotation.curves.values():
            pen.line(curve.flatten().tolist(), "magenta", round(radius / 2))
        _draw_points(pen, annotation, kinds[annotation.category], radius)
    return picture


def _draw_points(pen: ImageDraw.ImageDraw, annotation: Annotation, kind: Category, radius: float) -> None:
    """Draw an object's skeleton, points and name. A hidden point is a ring."""
    points, visible = annotation.points.tolist(), annotation.visible.tolist()
    for a, b in kind.skeleton:
        if visible[a] and visible[b]:
            pen.line([*points[a], *points[b]], (255, 255, 255, 160), round(radius / 2))
    for k in annotation.labelled.nonzero()[:, 0].tolist():
        x, y = points[k]
        colour = _colours(len(points))[k]
        pen.ellipse((x - radius, y - radius, x + radius, y + radius), colour if visible[k] else None, colour)
    if annotation.individual:
        corner = annotation.box[0], max(0, annotation.box[1] - 6 * radius)
        pen.text(
            corner, annotation.individual, "white", font_size=4 * radius, stroke_width=1, stroke_fill="black"
        )


def _colours(count: int) -> list[tuple[int, ...]]:
    return list(map(tuple, label_colours(count)[1:].tolist()))
