"""`python -m dctm_torch` is `dctm`, for `torchrun -m`."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
