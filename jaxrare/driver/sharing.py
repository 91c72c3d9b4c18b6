"""Runs many jobs in turns.

Each first gets an opening of like work, the cheapest first, so that cheap jobs do not wait for dear ones. After that
the one with the largest error goes next, so that all have like errors at any time.
"""

import dataclasses
import math
import time
from collections.abc import Sequence
from functools import cached_property

import jax

from jaxrare.core.modes import local_devices, platform
from jaxrare.core.pytree import form_of
from jaxrare.driver.job import Job, Measure, run_jobs
from jaxrare.engine.execute import hardware_of
from jaxrare.engine.moments import Moments
from jaxrare.engine.plan import plan
from jaxrare.engine.progress import progress_bar
from jaxrare.engine.run import Run, Settings
from jaxrare.engine.stopping import Stopping
from jaxrare.paths.sampler import Known
from jaxrare.paths.together import Together

_SIDE_BY_SIDE = 32  # problems in one kernel on an accelerator. On a CPU, one problem's batches fill the cores
_GROWTH = 0.5  # of its samples, that a job adds in one turn at most


class Entrant:
    """One job's run so far."""

    def __init__(self, job: Job, whole: Stopping) -> None:
        self.job = job
        self.form = form_of(job.sampler)
        least = max(job.choice.least_samples, job.sampler.fewest)
        self.stopping = dataclasses.replace(whole, least_samples=least)
        self.run = Run(Moments.empty(), job.choice.stop or "", [])
        self.next_number = 0  # of a replication that it has not drawn

    @cached_property
    def steps(self) -> float:
        """Of one replication. A job that was stopped before it had a method has none, and takes no turn."""
        return self.job.sampler.steps()

    @property
    def error(self) -> float:
        return float(self.run.moments.rel_errors[0])

    def need(self, opening: float) -> tuple[bool, float, int]:
        """Its rank for the next turn, where an opening is so many steps of a plain walk."""
        count = self.run.moments.count
        work_after_turn = (count + self.wanted) * self.steps
        if not count or work_after_turn <= opening:
            return True, -work_after_turn, -count
        # The cap falls with the count, so that one with no hit cannot take all the time.
        return False, min(self.error, math.sqrt(self.job.sampler.fewest / count)), -count

    @property
    def wanted(self) -> float:
        """Samples for its next turn."""
        moments = self.run.moments
        missing = self.stopping.samples_needed(moments, self.error) - moments.count
        return max(min(missing, max(_GROWTH * moments.count, self.job.sampler.fewest)), 1)

    def add(self, moments: Moments, next_number: int) -> None:
        total = self.run.moments + moments
        status = self.stopping.verdict(total, float(total.rel_errors[0]), self.steps)
        self.run = Run(total, status or "", [*self.run.history, total])
        self.next_number = next_number


def _take_turn(members: Sequence[Entrant], width: int, whole: Stopping) -> str:
    """Runs whole batches for these jobs, in a kernel that holds so many. Returns what stopped that."""
    samplers = [members[min(place, len(members) - 1)].job.sampler for place in range(width)]
    sampler = Together(samplers) if width > 1 else samplers[0]
    hardware = hardware_of(local_devices())
    layout = plan(sampler, hardware)
    at_once = layout.lanes * hardware.devices * max(layout.workers, 1) * jax.process_count()
    samples = at_once * math.ceil(min(each.wanted for each in members) / at_once)
    if whole.samples:
        samples = min(samples, whole.samples - max(each.run.moments.count for each in members))

    first = max(each.next_number for each in members)
    stopping = dataclasses.replace(whole, rel_error=None, samples=samples)
    settings = Settings(layout.lanes * hardware.devices, progress=False)
    outcome = run_jobs([each.job for each in members], stopping, settings, Measure(sampler, width), first=first)
    for place, member in enumerate(members):
        member.add(outcome.moments.take([place]), first + samples)
    return outcome.status


def run_by_need(jobs: Sequence[Job], whole: Stopping, progress: bool | None) -> list[Run]:
    """A run for each job. Those that share a kernel differ only in their numbers, and so compile once."""
    entrants = [Entrant(job, whole) for job in jobs]
    for each in entrants:
        if isinstance(each.job.sampler, Known):
            each.run = each.job.run(Settings())
    first_turns = [each.wanted * each.steps for each in entrants if not each.run.status]
    opening = sum(first_turns) / max(len(first_turns), 1)
    status = "interrupted" if any(job.choice.stop == "interrupted" for job in jobs) else "samples"
    try:
        with progress_bar(progress) as show:
            while status == "samples" and (waiting := [each for each in entrants if not each.run.status]):
                show(1 - len(waiting) / len(entrants), f"{len(waiting)} of {len(entrants)} problems left")
                waiting.sort(key=lambda each: each.need(opening), reverse=True)
                alike = [each for each in waiting if each.form == waiting[0].form]
                width = 1 if platform() == "cpu" else min(_SIDE_BY_SIDE, 1 << (len(alike) - 1).bit_length())
                status = _take_turn(alike[:width], width, whole)
                if jax.process_count() == 1 and status == "samples" and time.perf_counter() > whole.deadline():
                    status = "max_seconds"
    except KeyboardInterrupt:
        status = "interrupted"
    return [each.run._replace(status=each.run.status or status) for each in entrants]
