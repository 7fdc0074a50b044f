"""A recurrent layer's run through time, and its gradient, in the kernel."""

from torch import Tensor
from torch.nn.functional import linear

from torch_nemo.activations import Activation
from torch_nemo.backends.base import Backend, Declined, Scan, Trajectory
from torch_nemo.backends.native import activation, library


class NativeScan(Backend):
    name = "native"

    def scan(self, scan: Scan, phi: Activation) -> Trajectory | Declined:
        if reason := activation.obstacle(phi) or library.obstacle(*scan):
            return Declined(reason)
        states = scan.start.new_empty(len(scan.u), *scan.start.shape)
        # The kernel replaces each Bu + b with the activation of its step.
        trajectory = Trajectory(states, linear(scan.u, scan.B, scan.b).contiguous())
        _run(scan, phi, trajectory)
        return trajectory

    def scan_gradients(
        self, scan: Scan, phi: Activation, trajectory: Trajectory, g: Tensor
    ) -> tuple[Tensor, Tensor, Tensor] | Declined:
        if reason := activation.obstacle(phi) or library.obstacle(*scan, g):
            return Declined(reason)
        shape = scan.coefficients.shape
        in_c = g.new_empty(trajectory.activations.shape)
        in_start = g.new_empty(scan.start.shape)
        parts = g.new_empty(shape if len(shape) > 2 else (g.shape[1], *shape))
        found = {"c_gradient": in_c, "start_gradient": in_start, "coefficients_gradient": parts}
        _run(scan, phi, trajectory, states_gradient=g, **found)
        return in_c, in_start, parts.sum_to_size(shape)


def _run(scan: Scan, phi: Activation, trajectory: Trajectory, **gradients: Tensor) -> None:
    *_, A, start, coefficients = scan
    states, activations = trajectory
    length, batch, n = activations.shape
    oscillate = coefficients.shape[-2] == 3
    own_shape = (1 + 2 * oscillate, n)
    size = n << oscillate
    of_states = gradients.get("states_gradient", states)
    if not (
        (A.shape, start.shape) == ((n, n), (batch, size))
        and states.shape == of_states.shape == (length, batch, size)
        and coefficients.shape in (own_shape, (length, batch, *own_shape))
        and library.obstacle(A, states, activations, of_states) is None
    ):
        raise library.misfit(**scan._asdict())
    library.kernel.scan(
        library.machine.settings(A),
        length=length,
        batch=batch,
        n=n,
        oscillate=oscillate,
        uneven=coefficients.dim() > 2,
        activation=activation.encode(phi),
        A=A,
        coefficients=coefficients,
        start=start,
        activations=activations,
        states=states,
        **gradients,
    )
