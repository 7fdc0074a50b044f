"""A recurrent layer's run and its gradient, for all steps at once. ``docs/theory.md`` has the proofs.

A **pass** measures how far a guess of the whole run misses each step, and corrects it by a linear scan. The
misses are those of the true step, so the scan's own ``M`` and its rounding affect only the number of passes.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_nemo.activations import Activation
from torch_nemo.backends.base import Backend, Declined, Scan, Trajectory
from torch_nemo.backends.linear_scans import MatrixScan, UnitScan, in_parts, products
from torch_nemo.backends.torch_scan import gains_through_phi, gradients_from_totals, is_linear
from torch_nemo.modes import counting_flops
from torch_nemo.operators.steps import input_term

#: The passes end when one changes the states by at most this many ``eps`` of their size.
_ROUNDINGS = 8
#: The widest state of a linear layer whose scan takes the whole of ``A``.
_WIDEST_MATRIX = 128
#: A forecast of more passes than this makes it worth preparing a scan with the latest slopes.
_MANY_PASSES = 8
#: However long the run is, the stepped loop takes over after this many passes.
_MOST_PASSES = 500


class ParallelScan(Backend):
    def scan(self, scan: Scan, phi: Activation) -> Trajectory | Declined:
        budget = _budget(scan, phi)
        if isinstance(budget, Declined):
            return budget
        run = _Forward(scan, phi)
        if declined := _settle(run, budget):
            return declined
        return Trajectory(_joined(run.after), phi(run.preactivation()).contiguous())

    def scan_gradients(
        self, scan: Scan, phi: Activation, trajectory: Trajectory, g: Tensor
    ) -> tuple[Tensor, Tensor, Tensor] | Declined:
        budget = _budget(scan, phi)
        if isinstance(budget, Declined):
            return budget
        through_phi = gains_through_phi(scan, phi, trajectory)
        run = _Backward(scan, phi, through_phi, g)
        if declined := _settle(run, budget):
            return declined
        totals = _joined(run.before).flip(0)
        in_c, in_coefficients = gradients_from_totals(scan, trajectory, totals, through_phi)
        return in_c, _joined(run.after[:, -1]), in_coefficients


class _Run:
    """The guess of a recurrence ``z_t = z_{t−1} + D_t z_{t−1} + drive``, where ``D`` links no two units.

    The drive goes into each unit's first part. A subclass gives it, and chooses the scan.
    """

    def __init__(self, start: Tensor, length: int, D: Tensor, gain: Tensor, A: Tensor) -> None:
        self.states = start.new_zeros(len(D), length + 1, len(start), len(A))
        self.states[:, 0] = in_parts(start, len(A))
        #: The states before and after each step, ``(parts, length, batch, n)``. They share their memory.
        self.before = self.states[:, :-1]
        self.after = self.states[:, 1:]
        self.D = D
        self.gain = gain
        #: The drive depends on the first parts ``x`` through ``x @ A``.
        self.A = A
        self._identity = torch.eye(len(D), dtype=D.dtype, device=D.device)[..., None, None, None]

    def add_drive(self, misses: Tensor) -> None:
        raise NotImplementedError

    def first_scan(self) -> UnitScan | MatrixScan:
        raise NotImplementedError

    def better_scan(self) -> UnitScan | None:
        """A scan that suits the present guess better than the first one, if there is any."""
        return None

    def remembered(self, sizes: Tensor) -> Tensor:
        """For each step of ``sizes``, ``(length, batch)``, the size that its rounding is in proportion to."""
        host = sizes.cpu() if sizes.is_mps else sizes  # An older torch has no cummax there.
        return host.cummax(0).values.to(sizes.device)

    def correct(self, scan: UnitScan | MatrixScan) -> Tensor:
        """Take one pass, and return its change."""
        misses = torch.sub(self.before, self.after, out=scan.terms)
        for target, column, part in products(misses, self.D, self.before):
            target.addcmul_(column, part)
        self.add_drive(misses)
        change = scan.solve()
        self.after.add_(change)
        return change

    def relative(self, change: Tensor) -> float:
        """The largest share of a state that ``change`` makes up, which this overwrites. It reads one value.

        No large value elsewhere may excuse an error, be it in another sequence, another unit or the future.
        """
        sizes = _largest_part(self.states.abs())
        of_units = sizes.amax(0)
        of_units = torch.addmm(of_units, of_units, self.A.abs())
        of_steps = self.remembered(sizes.amax(-1))[1:]
        info = torch.finfo(change.dtype)
        scale = torch.minimum(of_units, of_steps[..., None]).clamp_min_(info.tiny / info.eps)
        shares = _largest_part(change.abs_()).div_(scale)
        if len(self.D) == 1:
            return shares.max().item()
        # Each turn of an oscillator is rounded, and those errors add up for as long as it remembers them.
        faded = self.gain.amin(-1).expand(of_steps.shape).sum(0)
        allowance = faded.add_(1).rsqrt_().mul_(len(shares) ** 0.5 / 4).add_(1)
        return shares.div_(allowance[:, None]).max().item()

    def unit_scan(self, feedback: Tensor) -> UnitScan:
        """The scan in which each unit's drive is ``feedback`` times its own first part."""
        first_part = self._identity * self._identity[0]
        M = torch.addcmul(self.D + self._identity, feedback, first_part)
        return UnitScan(M.expand(-1, -1, self.after.shape[1], -1, -1), self.after.shape)

    def matrix_scan(self, feedback: Tensor) -> MatrixScan:
        """The scan in which the drive is ``x @ feedback``."""
        blocks = torch.diag_embed((self.D + self._identity).flatten(2))
        blocks[0, 0].add_(feedback)
        return MatrixScan(blocks.permute(1, 2, 0, 3).flatten(2).flatten(0, 1), self.after.shape)


class _Forward(_Run):
    def __init__(self, scan: Scan, phi: Activation) -> None:
        gain = scan.coefficients[..., 0, :]
        super().__init__(scan.start, len(scan.u), _own_terms(scan.coefficients), gain, scan.A.T)
        self.phi = phi
        self.is_one_matrix = _is_one_matrix(scan, phi)
        self.c = input_term(scan.u, scan.B, scan.b).contiguous()
        # How far the slowest unit has faded by each state, in its time constants.
        fading = gain.amin(-1).expand(self.c.shape[:2])
        self.age = torch.cat([fading[:1], fading]).cumsum(0)

    def preactivation(self) -> Tensor:
        x = self.before[0].flatten(0, 1)
        return torch.addmm(self.c.flatten(0, 1), x, self.A).view_as(self.c)

    def add_drive(self, misses: Tensor) -> None:
        misses[0].addcmul_(self.gain, self.phi(self.preactivation()))

    def first_scan(self) -> UnitScan | MatrixScan:
        """With these slopes, the passes contract from any guess."""
        least, greatest = self.phi.slope_range
        if self.is_one_matrix:
            return self.matrix_scan(self.A * (self.gain * least))
        feedback = self.A.diagonal() * least
        if len(self.D) == 1:
            feedback = feedback.minimum(self.A.diagonal() * greatest)
        return self.unit_scan(self.gain * feedback)

    def better_scan(self) -> UnitScan | None:
        if is_linear(self.phi):
            return None
        return self.unit_scan(self.gain * self.A.diagonal() * self.phi.derivative(self.preactivation()))

    def remembered(self, sizes: Tensor) -> Tensor:
        """A huge start or input counts only until it has faded."""
        return super().remembered(sizes.log_().add_(self.age)).sub_(self.age).exp_()


class _Backward(_Run):
    """The gradient in each state, from the last one to the start."""

    def __init__(self, scan: Scan, phi: Activation, through_phi: Tensor, g: Tensor) -> None:
        coefficients = scan.coefficients.flip(0) if scan.coefficients.dim() > 2 else scan.coefficients
        D = _own_terms(coefficients).transpose(0, 1)
        super().__init__(g[-1], len(g), D, coefficients[..., 0, :], scan.A)
        self.is_one_matrix = _is_one_matrix(scan, phi)
        self.through_phi = through_phi.flip(0)
        self.incoming = in_parts(g[:-1].flip(0), len(scan.A)).contiguous()

    def add_drive(self, misses: Tensor) -> None:
        misses[:, :-1].add_(self.incoming)
        in_c = (self.before[0] * self.through_phi).flatten(0, 1)
        misses[0].view(in_c.shape).addmm_(in_c, self.A)

    def first_scan(self) -> UnitScan | MatrixScan:
        if self.is_one_matrix:
            return self.matrix_scan(self.through_phi[0, 0, :, None] * self.A)
        return self.unit_scan(self.through_phi * self.A.diagonal())


class _Budget(NamedTuple):
    #: The passes to take before the first check.
    first: int
    #: The passes after which the stepped loop takes over.
    most: float


def _settle(run: _Run, budget: _Budget) -> Declined | None:
    """Correct the run until only rounding is left. Each check forecasts the passes up to the next one."""
    tolerance = _ROUNDINGS * torch.finfo(run.A.dtype).eps
    scan = run.first_scan()
    run.correct(scan)  # The guess was zero, so this pass changes the states by all of their size.
    last_share = 1.0
    taken = 1
    passes = budget.first - 1
    while True:
        for _ in range(passes):
            change = run.correct(scan)
        taken += passes
        share = run.relative(change)
        if share <= tolerance:
            return None
        if not math.isfinite(share):
            return Declined("the run holds NaN or inf, which only steps spread in the right way")
        progress = math.log(last_share / share) / passes
        needed = math.log(share / tolerance) / progress if progress > 0 else math.inf
        # The first passes often gain less than later ones, so an early forecast is no reason to give up.
        if taken >= budget.most or (needed > budget.most and taken >= budget.most / 2):
            return Declined(f"the run has not settled in {taken} passes")
        passes = math.ceil(min(needed, 2 * taken, budget.most / 2))
        if needed > _MANY_PASSES:
            scan = run.better_scan() or scan
        last_share = share


def _budget(scan: Scan, phi: Activation) -> _Budget | Declined:
    """Weigh the passes against the stepped loop: by their time on a CPU, and by their launches elsewhere."""
    if counting_flops():
        return Declined("the passes would count each product many times")
    if not scan.start.numel():
        return Declined("the batch is empty")
    is_one_matrix = _is_one_matrix(scan, phi)
    most = _break_even(scan, phi)
    # A new layer takes about these passes, if the preparation and the checks count as passes too.
    usual = 6 if is_one_matrix else 28 if scan.A.dtype == torch.float64 else 16
    if most < usual:
        return Declined(f"the stepped loop costs only as much as {most:.0f} passes")
    return _Budget(2 if is_one_matrix else 6, min(most, _MOST_PASSES))


def _break_even(scan: Scan, phi: Activation) -> float:
    """The number of passes that cost as much as the stepped loop."""
    length = len(scan.u)
    n = len(scan.A)
    parts = scan.start.shape[1] // n
    levels = length.bit_length()
    of_loop = length * (6 if parts == 1 else 13)
    of_pass = 5 + parts * (levels + 3)
    if not scan.A.is_cpu:
        return of_loop / of_pass
    # An operation on a few values takes about 3.5 µs. The rest of this was fitted to timings on one core.
    nanoseconds = (2.5 if is_linear(phi) else 5) + n / parts / 30
    if _is_one_matrix(scan, phi):
        nanoseconds += levels * n * parts / 20
    values = length * scan.start.numel() * scan.A.element_size() / 4
    return (of_loop - 40 * levels) / (of_pass + values * nanoseconds / 3500)


def _is_one_matrix(scan: Scan, phi: Activation) -> bool:
    """Whether every step is the same linear map, and a small one. One pass is then exact, up to rounding."""
    return is_linear(phi) and scan.coefficients.dim() == 2 and scan.start.shape[1] <= _WIDEST_MATRIX


def _own_terms(coefficients: Tensor) -> Tensor:
    """``D``, with the shape ``(parts, parts, length or 1, batch or 1, n)``."""
    gain, *rotation = (coefficients if coefficients.dim() > 2 else coefficients[None, None]).unbind(-2)
    if not rotation:
        return -gain[None, None]
    shrink, turn = rotation
    return torch.stack([shrink, -turn, turn, shrink]).unflatten(0, (2, 2))


def _joined(parts: Tensor) -> Tensor:
    """A new tensor with the parts side by side."""
    return torch.cat(parts.unbind(), -1)


def _largest_part(parts: Tensor) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.maximum(*parts)
