"""`dctm batch`."""

import sys
from argparse import Namespace

from ..jobs import distributed
from ..jobs.batch import read_jobs, run_batch
from ..jobs.folder import inherited_settings
from .shared import build_model, check_output


def run(arguments: Namespace) -> int:
    check_output(arguments.output)
    jobs = read_jobs(arguments.pairs)
    arguments.set = [*inherited_settings(arguments.output).items(), *arguments.set]
    with distributed.process_group(arguments.device) as arguments.device:
        outcomes = run_batch(
            build_model(arguments),
            arguments.pairs,
            jobs,
            arguments.output,
            flo=not arguments.no_flo,
            batch_size=arguments.batch_size,
            workers=arguments.workers,
            cache_size=arguments.cache,
        )
        failed = [outcome for outcome in outcomes if outcome.error]
        if distributed.rank() == 0:
            for outcome in failed:
                print(f"dctm: {arguments.pairs}, line {outcome.job.line}: {outcome.error}", file=sys.stderr)
            index = arguments.output / "results.csv"
            print(f"{len(outcomes) - len(failed)} matched, {len(failed)} failed: {index}")
    return 1 if failed else 0
