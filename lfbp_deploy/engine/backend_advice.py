"""Tells the user where the backend `fast` would save time, and where it cannot."""

import math

from lfbp_core.operators.backend import BACKENDS
from lfbp_core.operators.shortcuts import ApproximateEngine
from lfbp_core.support.messages import log
from lfbp_core.support.threads import thread_count
from lfbp_deploy.methods.method import Method

_LONG = 5e10  # voxels times views for each thread, which takes the exact kernels about half a minute
_ITERATING = 50  # back-projections' worth, roughly
_WORTHWHILE = 2.0


def advise_on_backend(method: Method, wanted: str) -> None:
    """`wanted` is the flag."""
    geometry, backend = method.widened, method.backend
    if method.in_layers:
        return
    if isinstance(backend, ApproximateEngine):
        if why := backend.why_exact():
            log.info("The backend '%s' uses the exact kernels here, as %s.", backend.name, why)
        return
    work = math.prod(geometry.volume.shape) * geometry.views * (_ITERATING if method.projects else 1)
    if wanted == "auto" and backend.name == "cpu" and work > _LONG * thread_count():
        fast = BACKENDS.find("fast")
        assert isinstance(fast, ApproximateEngine)
        gain = fast.planned_for(method.whole, projecting=method.projects).gain()
        if gain >= _WORTHWHILE:
            log.info(
                "--backend fast would back-project about %.0f times as fast, at a slight loss of accuracy.", gain
            )
