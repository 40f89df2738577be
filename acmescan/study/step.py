"""The base of the steps that fit a study."""

from acmescan.jobs.step import Step
from acmescan.model import warmup
from acmescan.study.stream import Study


class StudyStep(Step):
    """A step whose `open` sets `study`, and whose work runs the kernels."""

    study: Study

    def may_fork(self) -> bool:
        """On a cold cache, threads compile each kernel once where processes would each do so."""
        return warmup.is_warm()
