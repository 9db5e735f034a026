"""`dctm export`."""

import logging
from argparse import Namespace

from ..export import onnx_matcher, write_onnx
from ..io.limits import MAX_PIXELS
from ..runtime.extras import require
from .shared import build_model, check_output, sample_pair

FILE_NAME = "dctm.onnx"


def run(arguments: Namespace) -> None:
    check_output(arguments.output)
    height, width = arguments.size
    if height * width > MAX_PIXELS:
        raise ValueError(f"--size {width}x{height} is over the limit of {MAX_PIXELS:,} pixels")
    require("onnx", "onnxscript", "onnxruntime")
    arguments.device = arguments.device or "cpu"
    model = build_model(arguments)
    path = arguments.output / FILE_NAME
    logging.getLogger(__name__).info("tracing the matcher, which takes a minute or more")
    write_onnx(model, arguments.size, path)
    images = sample_pair(arguments.size)
    gap = (onnx_matcher(path)(*images) - model(*images).cpu()).norm(dim=1).median()
    print(
        f"wrote {path}. On two portraits, ONNX Runtime's flow is a median of {gap:.3f} px from the module's"
    )
