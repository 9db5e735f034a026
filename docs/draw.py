"""Draws the manual's pictures: `python docs/draw.py`. The photos are public domain or CC0."""

import re
from contextlib import chdir
from pathlib import Path

from dctm_torch import DCTM, viz
from dctm_torch.io import read_image
from dctm_torch.samples import photo, portraits

pictures = Path(__file__).resolve().parent / "pictures"

# The README's pictures are whatever its code gives.
readme = (pictures.parents[1] / "README.md").read_text("utf-8")
with chdir(pictures):
    exec("\n".join(re.findall(r"```python\n(.*?)```", readme, re.DOTALL)))

collins, hopper = (read_image(path) for path in portraits())
collins = collins[:, :300, 70:370]
upside_down = hopper.rot90(2, (1, 2))
model = DCTM(device="cpu")

matches = {
    "turned": DCTM(device="cpu", poses="any").match(collins, upside_down),
    "unrelated": model.match(photo("cat"), photo("coffee")),
}
for name, match in matches.items():
    viz.overview(match).savefig(pictures / f"{name}.jpg", dpi=85, pil_kwargs={"quality": 85})
