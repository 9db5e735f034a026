"""Draws the manual's pictures: `python docs/draw.py`. The photos are public domain or CC0."""

import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

from dctm_torch import DCTM, viz
from dctm_torch.cli import main
from dctm_torch.io import read_image
from dctm_torch.samples import photo, portraits

pictures = Path(__file__).parent / "pictures"
with TemporaryDirectory() as folder:
    main(["demo", "-o", folder])
    shutil.copy(Path(folder, "showcase.jpg"), pictures)

collins, hopper = (read_image(path) for path in portraits())
collins = collins[:, :300, 70:370]
upside_down = hopper.rot90(2, (1, 2))
model = DCTM(device="cpu")

matches = {
    "turned-upright": model.match(collins, upside_down),
    "turned-any": DCTM(device="cpu", poses="any").match(collins, upside_down),
    "unrelated": model.match(photo("cat"), photo("coffee")),
}
for name, match in matches.items():
    viz.overview(match).savefig(pictures / f"{name}.jpg", dpi=85, pil_kwargs={"quality": 85})
