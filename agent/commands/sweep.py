"""Every case of a scenario's [sweep], on Dask."""

import contextlib
import logging
import os

from ...solver.errors import InputError
from ..processes.interrupts import shielded
from ..scenario.loading import Source, load_scenario
from ..studies import journal
from ..studies.cases import Case
from ..studies.controller import Controllers, by_name
from ..studies.folder import Sweep, read_sweep
from ..studies.progress import Progress, shown
from ..studies.study import Study
from .report import write_report

LOG = logging.getLogger("voltpursuit.sweep")
MAX_WORKERS = 512
_RESUMES = "The results so far are in {}; the same command resumes."


def sweep(
    source: Source,
    out: str | os.PathLike[str] | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    controllers: Controllers | None = None,
    keep_runs: bool = False,
    report: bool = True,
    progress: Progress | bool = False,
) -> Sweep:
    """Run every combination of the scenario's [sweep], or what an earlier call has left of them.

    `workers` is how many run here at once, by default one for each core; `scheduler` is the address
    of a Dask scheduler to use in their place. `progress` is True for a bar, or is told how many
    cases have ended, and of how many.
    """
    _check_cluster(workers, scheduler)
    with contextlib.ExitStack() as stack:
        if progress is True:
            progress = stack.enter_context(shown())
        scenario = load_scenario(source)
        study = Study(scenario, by_name(controllers), keep_runs)
        files = study.shipment.digests(scenario.path.parent)
        done = stack.enter_context(journal.opened(out, scenario.name, study.settings(), files))
        for notice in study.notices:
            LOG.info("Note: %s", notice)
        state = "failed"
        try:
            if cases := study.still_to_run(done):
                _run(study, done, cases, workers, scheduler, progress or (lambda done, total: None))
            state = "finished"
        except KeyboardInterrupt:
            state = "interrupted"
            LOG.warning(_RESUMES.format(done.folder))
            raise
        except Exception as error:
            if done.rows:
                error.add_note(_RESUMES.format(done.folder))
            raise
        finally:
            with shielded():
                study.write(done, state)
    if report:
        write_report(done.folder)
    result = read_sweep(done.folder)
    assert result
    return result


def _run(
    study: Study,
    done: journal.Journal,
    cases: list[Case],
    workers: int | None,
    scheduler: str | None,
    progress: Progress,
) -> None:
    from ..studies.cluster import connected, outcomes
    from ..studies.worker import Outpost

    before = study.size - len(cases)
    if before:
        LOG.info("%d of %d cases are in %s already.", before, study.size, done.folder)
    (done.folder / "report.html").unlink(missing_ok=True)
    study.write(done, "running")
    progress(before, study.size)
    with connected(workers, scheduler, len(cases)) as client:
        outpost = Outpost(study.runner, study.shipment)
        for count, (case, outcome) in enumerate(outcomes(client, outpost, cases), before + 1):
            study.add(done, case, outcome)
            progress(count, study.size)


def _check_cluster(workers: object, scheduler: object) -> None:
    if workers is not None and not (type(workers) is int and 1 <= workers <= MAX_WORKERS):
        cure = f"Give a whole number from 1 to {MAX_WORKERS}."
        raise InputError("`workers`", "", f"{workers!r} cannot be used", cure)
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler.strip()):
        cure = 'Give an address such as "tcp://HOST:8786", or leave it out.'
        raise InputError("`scheduler`", "", f"{scheduler!r} is no address", cure)
    if workers is not None and scheduler is not None:
        cure = "Leave out `workers` or `scheduler`."
        raise InputError("`workers`", "", "a scheduler has its own workers", cure)
