"""Which steps a CUDA graph may record."""

from torchprox._kernels import is_capturing
from torchprox.optim._base import capture_refused
from torchprox.optim._inner import searches_lines
from torchprox.optim._pairs import Pairs


def _obstacle(pairs: Pairs) -> str | None:
    schedule = pairs.run.schedule
    if not schedule.capturable:
        return "its schedule is on the host, where a replay does not advance it; pass capturable=True"
    if schedule.paper or searches_lines(pairs.run.optimizer):
        return "rho and line searches decide on the host at every step"
    if schedule.clock is None:
        return "it has to set up its state first; take one step before the capture, also after loading or landing"
    for scheme in pairs.schemes:
        if scheme.overlaps:
            return f"{scheme.space!r} shares a tensor with another set, and the two are reconciled on the host"
        if not (scheme.replays or (scheme.landed and scheme.is_steady)):
            return f"the method {scheme.name!r} for {scheme.space!r} does not take the same operations at every step"
    return None


def check_capture(pairs: Pairs) -> None:
    """Refuse to be recorded if the replays would be wrong."""
    if is_capturing():
        obstacle = _obstacle(pairs)
        if obstacle is not None:
            raise capture_refused("ProximalDistance", obstacle)
