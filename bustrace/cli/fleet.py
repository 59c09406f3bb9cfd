"""The options and the progress of commands that take many captures."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from bustrace.cli.options import Reading, Window
from bustrace.cli.terminal import ProgressBar, analysed
from captures.errors import InputError

if TYPE_CHECKING:
    from analyzers.reports.summary import Summary
    from bustrace.job import Job
    from bustrace.workers import Digest

ManyCaptures = Annotated[
    list[str], Argument(metavar="CAPTURE...", help="Captures, folders or globs; - is standard input.")
]


@dataclass(frozen=True)
class Fleet:
    merge: Annotated[
        bool, Option("--merge", help="Take the files as one trace: rotated logs, or one for each direction.")
    ] = False
    jobs: Annotated[
        int | None,
        Option(metavar="N", min=1, help="Captures to work on at once. By default, one for each core."),
    ] = None
    scheduler: Annotated[
        str | None,
        Option(
            metavar="ADDRESS", help="Run on this Dask scheduler. Captures and secrets travel to its workers."
        ),
    ] = None

    def jobs_for(
        self,
        captures: list[str],
        reading: Reading,
        window: Window,
        output: Path | None,
        *,
        fingerprint: bool = False,
    ) -> list["Job"]:
        from captures.folders import find_captures

        paths = find_captures(captures, besides=[*(reading.secrets or ()), *filter(None, [reading.config])])
        reading.protect(paths, output)
        job = reading.job(paths, window, fingerprint=fingerprint)
        return [job] if self.merge else [replace(job, paths=(path,)) for path in paths]


def summaries_of(jobs: list["Job"], fleet: Fleet, most_per_rule: int | None) -> list["Summary"]:
    from functools import partial

    from analyzers.reports.summary import summarise

    return digests_of(jobs, fleet, partial(summarise, most_per_rule=most_per_rule))


def digests_of(jobs: list["Job"], fleet: Fleet, digest: "Digest") -> list["Summary"]:
    """A lone capture that cannot be read is an error; among several, it is a result."""
    if len(jobs) == 1 and not fleet.scheduler:
        return [digest(analysed(jobs[0]))]
    from bustrace.workers import run_all

    with ProgressBar(len(jobs)) as bar:
        summaries = run_all(
            jobs,
            digest,
            processes=fleet.jobs,
            scheduler=fleet.scheduler,
            progress=lambda done: bar.show(f"{done} of {len(jobs)} captures", done),
        )
    if len(jobs) == 1 and summaries[0]["verdict"] == "unreadable":
        raise InputError(summaries[0]["error"])
    return summaries
