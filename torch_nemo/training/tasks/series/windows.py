"""Cut recordings into stages and into batches."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torch_nemo.training.tasks.series.recordings import Recording

#: From this many recordings on, short ones are held out whole.
_MANY_RECORDINGS = 7
_SHORT_ROWS = 1000
#: How many whole recordings make a batch.
SIMULATED_TOGETHER = 32


class Windows(NamedTuple):
    """Stretches of recordings side by side. A short one is padded with targets of NaN."""

    #: ``(length, batch, features)``.
    inputs: Tensor
    #: ``(length, batch, targets)``.
    targets: Tensor
    #: ``(length, batch)``, or None if every step is 1.
    dt: Tensor | None
    #: ``(batch,)``: the rows of each, without its padding.
    lengths: Tensor
    #: ``(length, batch)``: the table's rows that the steps come from.
    rows: Tensor | None = None

    @classmethod
    def of(cls, parts: Sequence[Recording]) -> "Windows":
        dt = pad_sequence([part.dt for part in parts], padding_value=1.0)
        return cls(
            pad_sequence([part.inputs for part in parts]),
            pad_sequence([part.targets for part in parts], padding_value=torch.nan),
            None if bool((dt == 1).all()) else dt,
            torch.tensor([len(part.rows) for part in parts]),
            pad_sequence([torch.as_tensor(part.rows) for part in parts]),
        )

    def are_after(self, rows: Tensor) -> Tensor:
        """``(length, batch, 1)``: which steps come after the first ``rows`` of their window."""
        return (torch.arange(len(self.inputs), device=rows.device)[:, None] >= rows)[..., None]


def are_many_and_short(recordings: Sequence[Recording]) -> bool:
    return len(recordings) >= _MANY_RECORDINGS and median_length(recordings) < _SHORT_ROWS


def median_length(recordings: Sequence[Recording]) -> int:
    return int(np.median([len(recording.rows) for recording in recordings]))


def split_by_time(
    recordings: list[Recording], val_share: float, test_share: float
) -> dict[str, list[Recording]]:
    """Training, validation and the test follow each other in each recording, or among many short ones."""

    def cuts(count: int) -> list[int]:
        test, val = (max(round(share * count), share > 0) for share in (test_share, val_share))
        return [0, max(count - test - val, 0), max(count - test, 0), count]

    stages = {}
    for index, stage in enumerate(("train", "val", "test")):
        if are_many_and_short(recordings):
            parts = recordings[slice(*cuts(len(recordings))[index : index + 2])]
        else:
            parts = [each.part(*cuts(len(each.rows))[index : index + 2]) for each in recordings]
        stages[stage] = [part for part in parts if len(part.rows) and not part.targets.isnan().all()]
    return stages


def draw_windows(
    recordings: Sequence[Recording], length: int, count: int, seed: int
) -> list[tuple[int, int]]:
    """Where ``count`` random windows lie: the index of each one's recording, and its first row."""
    generator, sizes = np.random.default_rng(seed), np.array([len(each.rows) for each in recordings])
    chosen = generator.choice(len(sizes), count, p=sizes / sizes.sum())
    # The draw reaches past both ends, since the rows there would otherwise be in few windows.
    last = (sizes[chosen] - length).clip(0)
    firsts = generator.integers(-(length // 4), last + length // 4 + 1).clip(0, last)
    return list(zip(chosen.tolist(), firsts.tolist(), strict=True))


def memory_of(recordings: Sequence[Recording]) -> int:
    """About how many steps the targets remember: the last lag at which one is still like itself."""
    longest = max(recordings, key=lambda recording: len(recording.rows)).targets[:100_000].double()
    centred = (longest - longest.nanmean(0)).nan_to_num()
    power = torch.fft.rfft(centred, 2 * len(centred), dim=0).abs().square()
    covariance = torch.fft.irfft(power, dim=0)[: max(min(len(centred) // 4, 1000), 1)]
    is_alike = (covariance.abs() >= 0.3 * covariance[0]) & (covariance[0] > 0)
    return max(is_alike.any(1).nonzero().flatten().tolist(), default=0) + 1
