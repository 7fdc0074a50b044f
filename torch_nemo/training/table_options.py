"""Give a data module the options of a table, which ``Roles`` and ``Dialect`` declare and explain."""

import inspect
import re
from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

from torch_nemo.training.data_module import TaskData
from torch_nemo.training.readers.tables.labelled import ColumnName, Roles
from torch_nemo.training.readers.tables.table import Dialect

Data = TypeVar("Data", bound=type[TaskData])

DIALECT_OPTIONS = tuple(field.name for field in fields(Dialect))
_OPTIONS = {
    name: option.replace(annotation=ColumnName) if option.annotation == str | None else option
    for name, option in inspect.signature(Roles).parameters.items()
} | dict(inspect.signature(Dialect).parameters)
_HELP = dict(re.findall(r"^ +(\w+): (.*)", f"{Roles.__doc__}\n{Dialect.__doc__}", re.MULTILINE))


def with_table_options(**after: str) -> Callable[[Data], Data]:
    """Spell out the ``**table`` of a data module's ``__init__``, in its signature and its docstring.

    Each keyword is one of the module's own arguments, with the table's options that follow it. The rest of
    ``Dialect`` comes last. An option that the module's docstring explains keeps that text.
    """

    def decorate(own: Any) -> Any:
        *parameters, _ = inspect.signature(own.__init__).parameters.values()
        ordered = {}
        for parameter in parameters:
            ordered[parameter.name] = parameter
            ordered |= {name: _OPTIONS[name] for name in after.get(parameter.name, "").split()}
        ordered |= {name: _OPTIONS[name] for name in DIALECT_OPTIONS}
        signature = inspect.Signature(list(ordered.values()), return_annotation=None)

        def __init__(self: TaskData, *args: Any, **keywords: Any) -> None:
            given = signature.bind(self, *args, **keywords)
            given.apply_defaults()
            own.__init__(**given.arguments)
            if type(self).__init__ is not __init__:  # A subclass's own arguments are saved too.
                self.save_hyperparameters(logger=False)

        __init__.__signature__ = signature  # type: ignore[attr-defined]
        text = inspect.cleandoc(own.__doc__)
        rows = [
            f"    {name}: {_HELP[name]}" for name in ordered if name in _HELP and f"  {name}: " not in text
        ]
        members = {"__init__": __init__, "__doc__": "\n".join([text, *rows]), "__module__": own.__module__}
        # It is a subclass, since Lightning saves the arguments by the signature that the code really has.
        return type(own.__name__, (own,), members | {"has_plain_options": own.has_plain_options})

    return decorate
