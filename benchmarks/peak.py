"""How near the kernel's sweeps come to the processor's peak rate of multiply-adds."""

import ctypes
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch

import torch_nemo as nemo
from benchmarks.cases import Case
from benchmarks.meters import medians, seconds

# Independent chains of multiply-adds on registers, which nothing can outrun.
_LOOP = """
#if defined(__AVX512F__)
#define LANES 16
#elif defined(__AVX__)
#define LANES 8
#else
#define LANES 4
#endif
int lanes(void) { return LANES; }
typedef float vec __attribute__((vector_size(4 * LANES)));
float spin(long rounds, float a) {
    vec sums[12], total = {0};
    for (int k = 0; k < 12; k++) sums[k] = total + (float)k;
    for (long round = 0; round < rounds; round++)
        _Pragma("GCC unroll 12") for (int k = 0; k < 12; k++) sums[k] = sums[k] * a + 1;
    for (int k = 0; k < 12; k++) total += sums[k];
    return total[0] + total[LANES - 1];
}
"""
_ROUNDS, _FLOPS_A_LANE = 20_000_000, 12 * 2


def machine_flops() -> float:
    """The best float32 rate of that loop, on as many threads as torch uses. It needs ``cc``."""
    threads = torch.get_num_threads()
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(threads) as pool:
        path = str(Path(folder, "spin.so"))
        command = [
            "cc",
            "-O2",
            "-march=native",
            "-ffp-contract=fast",
            "-shared",
            "-fPIC",
            "-xc",
            "-",
            "-o",
            path,
        ]
        subprocess.run(command, input=_LOOP, text=True, check=True)
        loop = ctypes.CDLL(path)

        def job() -> None:
            list(pool.map(lambda _: loop.spin(ctypes.c_long(_ROUNDS), ctypes.c_float(0.5)), range(threads)))

        return threads * _ROUNDS * _FLOPS_A_LANE * loop.lanes() / min(seconds(job) for _ in range(8))


@torch.no_grad()
def sweep_flops(case: Case, budget: float) -> float:
    """The rate of useful operations, two for each entry of A that is not zero, in a solve of 200 sweeps."""
    A, c, _ = case.data
    solver = nemo.Auto(tol=0, max_iter=200, on_failure="ignore")
    time = medians({"solve": lambda: case.solve(A, c, solver, solver)}, budget)["solve"]
    return 200 * 2 * int(A.count_nonzero()) * (c.numel() // case.n) / time
