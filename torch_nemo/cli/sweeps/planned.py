"""A run of a sweep: its checked options, and how far an earlier start has brought it."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from torch_nemo.cli.sweeps.grid import Point
from torch_nemo.training.runs import folders
from torch_nemo.training.runs.differences import flattened

#: The options that the sweep asked for. ``config.yaml`` also holds those that the data suggested.
ASKED = "sweep.json"
LOG = "log.txt"
#: These may change from one start to the next, since no result depends on them.
_FREE = ("trainer.default_root_dir", "trainer.enable_progress_bar", "data.download")


class PlannedRun(NamedTuple):
    point: Point
    folder: Path
    flags: list[str]
    #: All its options, as a config holds them.
    options: dict[str, Any]

    @property
    def is_finished(self) -> bool:
        return (self.folder / folders.SUMMARY).is_file()

    @property
    def can_resume(self) -> bool:
        return folders.own_folder(self.folder / folders.CHECKPOINT) is not None

    def check_folder(self) -> None:
        """Refuse to take the work of a run with other options for this one's."""
        if not (self.is_finished or self.can_resume):
            return
        if not (self.folder / ASKED).is_file():
            raise ValueError(f"{self.folder} holds a run that no sweep made; choose another --out")
        then = flattened(json.loads((self.folder / ASKED).read_text(encoding="utf-8")))
        now = flattened(json.loads(json.dumps(self.options)))
        for key in now | then:
            if key not in _FREE and then.get(key) != now.get(key):
                raise ValueError(
                    f"{self.folder} was run with {key} {then.get(key)}, and now it is {now.get(key)}; "
                    "choose another --out, or delete that folder"
                )

    def prepare(self) -> list[str]:
        """Make the folder ready, and return the flags that start the run or go on with it."""
        root = f"--trainer.default_root_dir={self.folder}"
        if self.can_resume:
            checkpoint = self.folder / folders.CHECKPOINT
            return [f"--config={self.folder / folders.CONFIG}", f"--ckpt_path={checkpoint}", root]
        self.folder.mkdir(parents=True, exist_ok=True)
        for name in folders.OUTPUTS:  # These are left of a start that saved no epoch.
            (self.folder / name).unlink(missing_ok=True)
        (self.folder / ASKED).write_text(json.dumps(self.options, indent=2) + "\n", encoding="utf-8")
        return [*self.flags, root]
