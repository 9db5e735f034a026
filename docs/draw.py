"""Draws the manual's pictures: `python docs/draw.py`. The photos are public domain or CC0."""

from pathlib import Path

from skimage import data

from dctm_torch import DCTM, viz
from dctm_torch.io import read_image
from dctm_torch.samples import portraits

collins, hopper = (read_image(path) for path in portraits())
collins = collins[:, :300, 70:370]
upside_down = hopper.rot90(2, (1, 2))
model = DCTM(device="cpu")

matches = {
    "overview": model.match(collins, hopper),
    "turned-upright": model.match(collins, upside_down),
    "turned-any": DCTM(device="cpu", poses="any").match(collins, upside_down),
    "unrelated": model.match(data.chelsea(), data.coffee()),
    "other-kind": model.match(collins, data.chelsea()),
}
for name, match in matches.items():
    path = Path(__file__).parent / "pictures" / f"{name}.jpg"
    viz.overview(match).savefig(path, dpi=85, pil_kwargs={"quality": 85})
