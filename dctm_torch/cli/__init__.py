"""The `dctm` command. It parses before it imports torch, so that help and usage errors are instant."""

import logging
import sys
from collections.abc import Sequence
from importlib import import_module

from .parser import build_parser, join_boxes


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(join_boxes(sys.argv[1:] if argv is None else argv))
    logging.basicConfig(format="dctm: warning: %(message)s")
    try:
        return int(import_module(f".{arguments.module}", __name__).run(arguments) or 0)
    except (OSError, ValueError, TypeError, RuntimeError, MemoryError) as error:
        if arguments.debug:
            raise
        print(f"dctm: error: {' '.join(str(error).split()) or type(error).__name__}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("dctm: interrupted", file=sys.stderr)
        return 130
