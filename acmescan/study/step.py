"""The base class of the steps that fit a study: the scan and its later analyses."""

from functools import cached_property

from acmescan.jobs.shared import Shared
from acmescan.jobs.step import Step
from acmescan.model import warmup
from acmescan.study.provenance import Digests
from acmescan.study.sharing import stored_inputs
from acmescan.study.stream import Study


class StudyStep(Step):
    """A step whose `open` sets `study`, and whose work runs the kernels."""

    study: Study

    @cached_property
    def digests(self) -> Digests:
        """The digests of input files that are known already, here or from a job array's plan."""
        return dict(self.shared["digests"]) if self.shared else {}

    def to_share(self) -> Shared:
        inputs = stored_inputs(self.study.inputs, self.study.settings)
        return {"inputs": inputs, "digests": self.digests}

    def may_fork(self) -> bool:
        """Only on a warm cache: otherwise each process would compile every kernel for itself."""
        return warmup.is_warm()
