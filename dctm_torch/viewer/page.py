"""The interactive viewer: one HTML page that holds all it needs."""

import base64
import html
import json
from importlib.resources import files
from string import Template

import torch
from torch import Tensor

from .. import geometry
from ..fields.sides import Sides
from ..io.images import encode_image, to_pil
from .previews import Preview

_CELLS = 64
_FIXED_POINT = 2048  # the field travels as 16-bit integers, in unit coordinates times this


def render(sides: Sides, names: tuple[str, str] = ("source", "target")) -> str:
    """The page for the first pair. `names` are the images' captions."""
    preview = Preview.of(sides)
    field = preview.solution.field_on(_CELLS)[0]
    confidence = geometry.resize(preview.confidence, _CELLS)[0, 0]
    cells = (
        torch.cat([field.flatten(2), confidence[..., None]], 2).mul(_FIXED_POINT).round().clamp(-32767, 32767)
    )
    data = {
        "cells": _CELLS,
        "scale": _FIXED_POINT,
        "field": base64.b64encode(cells.numpy().astype("<i2").tobytes()).decode(),
        "source": sides.source.size,
        "target": sides.target.size,
    }
    return Template((files("dctm_torch.viewer") / "page.html").read_text("utf-8")).substitute(
        source_name=html.escape(names[0]),
        target_name=html.escape(names[1]),
        source=_data_url(preview.source),
        target=_data_url(preview.target),
        warped=_data_url(preview.warped),
        data=json.dumps(data),
    )


def notebook_frame(sides: Sides) -> str:
    """The page in a frame of its own, apart from the notebook's scripts and styles."""
    style = "width:100%;max-width:940px;height:470px;border:0"
    return f'<iframe sandbox="allow-scripts" style="{style}" srcdoc="{html.escape(render(sides))}"></iframe>'


def _data_url(image: Tensor) -> str:
    return (
        "data:image/jpeg;base64," + base64.b64encode(encode_image(to_pil(image), "JPEG", quality=82)).decode()
    )
