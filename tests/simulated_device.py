"""A device named "sim", which computes on the CPU and is as strict as a GPU.

Its tensors are ordinary ones, on the dispatch key that PyTorch keeps for outside back ends. Their address is
invalid, so code that reads one as CPU memory crashes. Their values are in a CPU storage that hangs on their
own. Each operator checks its arguments as CUDA does, and runs its CPU kernel on those values.

Products are rounded to TF32 whenever PyTorch's flags would let a GPU do so. It says nothing about speed,
asynchronous errors, or the operators that a real device lacks.

`install` cannot be undone, and must come before the process's first backward pass. An exception inside a
backward pass can abort the process, since PyTorch calls back into Python while it unwinds.
"""

import torch
from torch import Tensor
from torch.utils import backend_registration

NAME = "sim"
CPU = torch.device("cpu")
aten = torch.ops.aten

#: Operators that only change sizes and strides. Their CPU kernels never touch the values.
VIEWS = {"as_strided", "view", "_reshape_alias", "unfold", "view_as_real", "view_as_complex", "set_"}
VIEWS |= {"is_set_to"}
#: Operators that PyTorch would take apart into others, which only a real back end has.
KEPT_WHOLE = {"aten::copy_", "aten::convolution", "aten::convolution_backward"}
#: Operators whose second argument, the indices, may be on the CPU.
INDEXING = {"index", "index_put_", "_index_put_impl_"}
#: Operators that refuse a CPU tensor even if it is a single number.
NO_CPU_NUMBERS = {"index", "cat", "index_select", "gather"}
#: The flag that each product obeys, and the places of its factors.
PRODUCTS = {
    "convolution": ("conv", (0, 1)),
    "convolution_backward": ("conv", (0, 1, 2)),
    "mm": ("matmul", (0, 1)),
    "bmm": ("matmul", (0, 1)),
    "addmm": ("matmul", (1, 2)),
    "addmm_": ("matmul", (1, 2)),
    "baddbmm": ("matmul", (1, 2)),
}
FACTORISATIONS = {"linalg_inv_ex", "linalg_lu_factor_ex", "linalg_lu_solve", "_linalg_solve_ex"}
#: The main entries of CUDA's lists for autocast.
AUTOCAST_NARROWS = "linear matmul mm addmm bmm baddbmm mv einsum conv1d conv2d conv3d convolution"
AUTOCAST_WIDENS = (
    "exp log log1p expm1 reciprocal rsqrt softplus layer_norm group_norm mse_loss nll_loss cumsum sum"
)

_CPU_KEYS = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
#: A registration lasts as long as its library object.
_libraries = []


def is_possible():
    """Whether this torch lets Python define a device."""
    return hasattr(backend_registration, "_setup_privateuseone_for_python_backend") and hasattr(
        torch._C, "_get_fp32_precision_getter"
    )


def install(has_float64):
    """Add the device to PyTorch. Without float64 it is like MPS, and has no complex LU either."""
    runtime = Runtime(has_float64)
    backend_registration._setup_privateuseone_for_python_backend(NAME, runtime)
    _register_operators(runtime)
    _register_autocast()
    _register_storage_copies()
    if not has_float64:  # To print a tensor, PyTorch would widen it on any device but MPS.
        torch._tensor_str.tensor_totype = Tensor.float


class Runtime:
    """What PyTorch finds as `torch.sim`: the counterpart of `torch.cuda`."""

    def __init__(self, has_float64):
        self.has_float64 = has_float64
        self.generator = torch.Generator()

    def is_available(self):
        return True

    def is_initialized(self):
        return True

    def _is_in_bad_fork(self):
        return False

    def device_count(self):
        return 1

    def current_device(self):
        return 0

    def synchronize(self, device=None):
        """Every operator has finished when it returns."""

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def manual_seed_all(self, seed):
        self.generator.manual_seed(seed + 1)  # A GPU does not draw the CPU's numbers either.

    def get_rng_state(self, device=None):
        return self.generator.get_state()

    def set_rng_state(self, state, device=None):
        self.generator.set_state(state)


class Operator:
    """The device's kernel for one of PyTorch's operators."""

    def __init__(self, op, runtime):
        self.op = op
        self.runtime = runtime
        self.name = op._schema.name.removeprefix("aten::")
        self.is_random = torch.Tag.nondeterministic_seeded in op.tags

    def __call__(self, *args, **kwargs):
        with torch._C._DisableTorchDispatch(), torch._C.DisableTorchFunction(), torch._C._DisableAutocast():
            if self.name in VIEWS:
                return self.op.redispatch(_CPU_KEYS, *args, **kwargs)
            self._check_devices(args, kwargs)
            if not self.runtime.has_float64 and self.name in FACTORISATIONS and args[0].is_complex():
                raise RuntimeError(f"the simulated device has no complex LU ({self.name})")
            aliases = Aliases()
            args = [aliases.on_cpu(value) for value in args]
            kwargs = {key: aliases.on_cpu(value) for key, value in kwargs.items()}
            result = self._compute(self._with_rounded_factors(args), kwargs)
            if not self.runtime.has_float64 and any(map(_is_wide, _tensors([result]))):
                raise TypeError(f"the simulated device has no float64 ({self.name})")
            return aliases.on_device(result)

    def _check_devices(self, args, kwargs):
        """CUDA takes a CPU tensor only in a copy, as an index, or as a single number that it reads."""
        if self.name == "copy_":
            return
        if self.name in INDEXING and not args[0].is_cpu:
            args = args[0], *args[2:]
        for tensor in _tensors([*args, *kwargs.values()]):
            if not tensor.is_cpu:
                continue
            is_written = tensor is kwargs.get("out") or (self.name.endswith("_") and tensor is args[0])
            if tensor.dim() or is_written or self.name in NO_CPU_NUMBERS:
                raise RuntimeError(f"Expected all tensors to be on the same device ({self.name})")

    def _with_rounded_factors(self, args):
        flag, places = PRODUCTS.get(self.name, (None, ()))
        if flag is None or torch._C._get_fp32_precision_getter("cuda", flag) != "tf32":
            return args
        return [_to_tf32(value) if place in places else value for place, value in enumerate(args)]

    def _compute(self, args, kwargs):
        if self.is_random:
            return self._draw(args, kwargs)
        if self.name == "convolution_backward":  # The compiler expects this layout of an outside back end.
            return tuple(each if each is None else each.contiguous() for each in self.op(*args, **kwargs))
        if self.op._overloadname.startswith("Tensor") and not all(map(torch.is_tensor, args[:2])):
            return self.op.overloadpacket(*args, **kwargs)  # PyTorch has unwrapped a number on its way here.
        return self.op(*args, **kwargs)

    def _draw(self, args, kwargs):
        """Run a random operator on the device's own generator."""
        if any(isinstance(value, torch.Generator) for value in (*args, *kwargs.values())):
            raise RuntimeError(f"Expected a '{NAME}' device type for generator but found 'cpu'")
        cpu_state = torch.get_rng_state()
        torch.set_rng_state(self.runtime.get_rng_state())
        try:
            return self.op(*args, **kwargs)
        finally:
            self.runtime.set_rng_state(torch.get_rng_state())
            torch.set_rng_state(cpu_state)


class Aliases:
    """Carries one call's arguments to the CPU and its results back. No values are copied."""

    def __init__(self):
        self._given = {}

    def on_cpu(self, value):
        if isinstance(value, list | tuple):
            return [self.on_cpu(each) for each in value]
        if isinstance(value, torch.device):
            return CPU
        if not isinstance(value, Tensor):
            return value
        alias = value
        if not value.is_cpu:
            alias = torch.empty(0, dtype=value.dtype, device=CPU)
            alias.set_(value.untyped_storage().values, value.storage_offset(), value.shape, value.stride())
            _copy_lazy_signs(value, alias)
        self._given[id(alias)] = value, alias, _layout(alias)
        return alias

    def on_device(self, result):
        for tensor, alias, layout in self._given.values():
            if tensor is not alias and layout != _layout(alias):  # The operator has resized it.
                _point_at(tensor, alias)
        return self._result(result)

    def _result(self, value):
        if isinstance(value, list | tuple):
            return type(value)(self._result(each) for each in value)
        if not isinstance(value, Tensor):
            return value
        if id(value) in self._given:
            return self._given[id(value)][0]
        if value._is_zerotensor():  # It has no storage.
            value = torch.zeros(value.shape, dtype=value.dtype, device=CPU)
        return _point_at(torch._C._acc.create_empty_tensor((0,), value.dtype), value)


def _tensors(values):
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)


def _is_wide(tensor):
    return tensor.dtype in (torch.float64, torch.complex128)


def _layout(tensor):
    return tensor.data_ptr(), tensor.shape, tensor.stride()


def _to_tf32(factor):
    """Round float32 to the nearest number with 10 bits after the point."""
    if factor.dtype != torch.float32:
        return factor
    dropped = 1 << 13
    rounded = ((factor.resolve_neg().view(torch.int32) + dropped // 2) & -dropped).view(torch.float32)
    return rounded.where(factor.isfinite(), factor)


def _copy_lazy_signs(source, target):
    torch._C._set_conj(target, source.is_conj())
    torch._C._set_neg(target, source.is_neg())


def _device_storage(values):
    """A storage that owns the CPU storage `values`. Two of them overlap exactly when their values do."""
    invalid_address = values.data_ptr() | 1 << 62
    device = torch.device(NAME, 0)
    storage = torch._C._construct_storage_from_data_pointer(invalid_address, device, values.nbytes())
    storage.values = values
    return storage


def _point_at(tensor, alias):
    """Make the device's `tensor` hold the values of `alias`."""
    place = _device_storage(alias.untyped_storage()), alias.storage_offset(), alias.shape, alias.stride()
    aten.set_.source_Storage_storage_offset.redispatch(_CPU_KEYS, tensor, *place)
    _copy_lazy_signs(alias, tensor)
    return tensor


def _library(namespace):
    _libraries.append(torch.library.Library(namespace, "IMPL"))
    return _libraries[-1]


def _register_operators(runtime):
    """Every operator that has a CPU kernel of its own. PyTorch builds the others from these."""
    library = _library("aten")
    has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
    for name in torch._C._dispatch_get_all_op_names():
        if not name.startswith("aten::"):
            continue
        if name in KEPT_WHOLE or (
            has_kernel(name, "CPU") and not has_kernel(name, "CompositeImplicitAutograd")
        ):
            packet, _, overload = name.removeprefix("aten::").partition(".")
            op = getattr(getattr(aten, packet), overload or "default")
            library.impl(op, Operator(op, runtime), "PrivateUse1")


def _register_autocast():
    def casting(op, dtype):
        def cast(value):
            if isinstance(value, list | tuple):
                return [cast(each) for each in value]
            is_eligible = isinstance(value, Tensor) and value.is_floating_point() and not value.is_cpu
            if not is_eligible or _is_wide(value):
                return value
            return value.to(dtype or torch.get_autocast_dtype(NAME))

        def kernel(*args, **kwargs):
            with torch._C._DisableAutocast():
                return op(*cast(args), **{key: cast(value) for key, value in kwargs.items()})

        return kernel

    _library("_").fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    library = _library("aten")
    for names, dtype in ((AUTOCAST_NARROWS, None), (AUTOCAST_WIDENS, torch.float32)):
        for name in names.split():
            library.impl(name, casting(getattr(aten, name).default, dtype), "AutocastPrivateUse1")


def _register_storage_copies():
    """`deepcopy`, `torch.save` and `torch.load` would ask for an allocator, which Python cannot supply."""

    def replace(method, on_device):
        usual = getattr(torch.UntypedStorage, method)

        def either(storage):
            return on_device(storage.values) if storage.device.type == NAME else usual(storage)

        setattr(torch.UntypedStorage, method, either)

    def tag(storage):
        return str(storage.device) if storage.device.type == NAME else None

    def restore(values, location):
        return _device_storage(values) if location.startswith(NAME) else None

    replace("clone", lambda values: _device_storage(values.clone()))
    replace("cpu", lambda values: values.clone())
    replace("resizable", lambda values: True)
    torch.serialization.register_package(0, tag, restore)
