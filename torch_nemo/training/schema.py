"""What a checkpoint knows of a user's files, so that new ones are read as those of training were."""

from dataclasses import asdict, dataclass, field
from typing import Any


@dataclass(frozen=True)
class Column:
    """A table's column, and the inputs that it becomes."""

    name: str
    #: For words, an input for each of these, which is 1 for the cell's. For numbers, None.
    categories: list[str] | None = None
    #: What stands in for a missing number.
    fill: float = 0.0
    #: Whether a number is followed by an input that is 1 where it is missing.
    flag_missing: bool = False

    @property
    def width(self) -> int:
        """The number of its inputs."""
        return 1 + self.flag_missing if self.categories is None else len(self.categories)


@dataclass(frozen=True)
class Schema:
    """It is empty for arrays, whose inputs and classes have no names."""

    columns: list[Column] = field(default_factory=list)
    target: str | None = None
    class_names: list[str] | None = None
    #: For regression, the mean and the standard deviation of the training targets.
    target_scale: list[float] | None = None
    #: For image files, the channels, height and width that they are brought to.
    image_shape: list[int] | None = None

    def to_plain(self) -> dict[str, Any]:
        """As lists, dicts, text and numbers."""
        return asdict(self)

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Schema":
        """The inverse of ``to_plain``."""
        return cls(**{**plain, "columns": [Column(**column) for column in plain.get("columns", [])]})
