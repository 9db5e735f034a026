"""`make test-gpu`: compare a device with the CPU, then time it. It needs no network, and installs nothing.

Usage: python tests/gpu/run.py DEVICE. On "cpu" it rehearses the same code at small sizes.
"""

import os
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

os.environ |= {"HF_HUB_OFFLINE": "1", "KINETO_LOG_LEVEL": "6"}
HERE = Path(__file__).resolve().parent
sys.path += [str(HERE.parent), str(HERE.parents[1])]


def main(name):
    import pytest
    import torch
    from backbones import stand_in_for_missing_backbones
    from timing import print_speed

    device = torch.device(name)
    if device.type == "cuda" and not torch.cuda.is_available():
        sys.exit(f"torch {torch.__version__} finds no GPU. `make test-gpu DEVICE=cpu` rehearses without one")
    card = torch.cuda.get_device_name(device) if device.type == "cuda" else "the CPU, at small sizes"
    print(f"torch {torch.__version__} on {card}")
    os.environ["DCTM_TEST_DEVICE"] = name
    with TemporaryDirectory() as folder:
        stand_in_for_missing_backbones(Path(folder))
        status = pytest.main(
            [str(HERE / "checks.py"), "--noconftest", "-q", "-Wignore::pytest.PytestAssertRewriteWarning"]
        )
        print_speed(device)
    return status


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
