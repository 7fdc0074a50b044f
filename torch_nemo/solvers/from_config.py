"""From the plain data of a config to a solver.

A config gives a name, ``{name: ..., option: ...}``, or ``{class_path: ..., init_args: {option: ...}}``. An
option may be a solver in any of those forms. Only :func:`build` and :func:`imported` import anything.
"""

import copy
import dataclasses
import importlib
import inspect
from collections.abc import Mapping
from typing import Any

from torch_nemo.errors import check_choice
from torch_nemo.solvers.base import Solver
from torch_nemo.solvers.lookup import NAMED, resolve
from torch_nemo.solvers.truncated import Truncated
from torch_nemo.solvers.wrapper import Wrapper

# The dict is bare because the command's parser imports and builds any class_path that it finds under `Any`.
SolverConfig = str | dict

_FORMS = "a name, {name: ..., option: ...} or {class_path: ..., init_args: {...}}"
#: The options that every solver has, whether or not its constructor takes them.
_SHARED = tuple(field.name for field in dataclasses.fields(Solver))
#: For an option with one of these annotations: the types that a config may give, and their description.
_PLAIN_TYPES = {
    "float": ((int, float), "a number"),
    "int": ((int,), "an integer"),
    "bool": ((bool,), "true or false"),
}
_MAX_DEPTH = 16


def build(config: SolverConfig, role: str = "solver", **defaults: Any) -> Solver:
    """The solver that ``config`` describes. Its own options win over the ``defaults`` that are not None.

    >>> build({"name": "forward_step", "step": "uniform", "tol": 1e-3}, tol=0.1, max_iter=7)
    ForwardStep(tol=0.001, max_iter=7, on_failure='warn', check_every=None, step='uniform')
    """
    title, kind, options = _parse(config, role)
    stated = _stated(config, role) | _fixed(kind)
    defaults = {key: value for key, value in defaults.items() if value is not None and key not in stated}
    try:
        options = {
            key: build(value, key) if _is_solver(key, value) else value for key, value in options.items()
        }
        solver = _instantiate(kind, defaults | options)
    except Exception as error:  # A user's constructor may fail in any way.
        raise ValueError(f"{role} {title}: {describe_error(error)}") from error
    return resolve(solver, role)


def with_options(solver: Solver, **options: Any) -> Solver:
    """A copy with other values of the options that all solvers have. It need not be a dataclass."""
    checked = Solver(**options)
    changed = copy.copy(solver)
    for name in options.keys() - _fixed(type(solver)):
        object.__setattr__(changed, name, getattr(checked, name))
    return changed


def class_paths(config: object, depth: int = 0) -> list[str]:
    """Every class that ``config`` names, at any depth."""
    if depth > _MAX_DEPTH:
        raise ValueError(f"options may nest at most {_MAX_DEPTH} levels deep")
    found = []
    if isinstance(config, Mapping):
        found = [str(config["class_path"])] if "class_path" in config else []
        config = list(config.values())
    if isinstance(config, list | tuple):
        found += [path for part in config for path in class_paths(part, depth + 1)]
    return found


def _parse(config: object, role: str) -> tuple[str, type[Solver], dict[str, Any]]:
    """What the config calls the solver, its class, and its options."""
    if isinstance(config, str):
        config = {"name": config}
    if not isinstance(config, Mapping) or ("name" in config) == ("class_path" in config):
        raise ValueError(f"{role} must be {_FORMS}; got {config!r}")
    options = dict(config)
    if "name" in options:
        name = options.pop("name")
        return name, _named_class(name, role), options
    path = options.pop("class_path")
    arguments = options.pop("init_args", None)
    if options:
        raise ValueError(f"{role} {path}: put {', '.join(map(str, options))} under init_args")
    if not isinstance(arguments, Mapping | None):
        raise ValueError(f"{role} {path}: init_args must be keys and values; got {arguments!r}")
    return path, _imported_class(path, role), dict(arguments or {})


def _named_class(name: Any, role: str) -> type[Solver]:
    if isinstance(name, str) and name.startswith("{"):
        raise ValueError(
            f"{role} {name!r} is not valid YAML; close each brace, and put a space after each colon"
        )
    if isinstance(name, str) and "." in name:
        raise ValueError(f"{role} {name!r} is no solver's name; for a class, write {{class_path: {name}}}")
    if name == "truncated" and role != "backward_solver":
        raise ValueError(f"{role} cannot be truncated, which never reports failure; it is a backward_solver")
    classes = {name: type(solver) for name, solver in NAMED.items()}
    if role == "backward_solver":
        classes["truncated"] = Truncated
    check_choice(role, name, classes)
    return classes[name]


def imported(path: object, role: str) -> Any:
    """What a ``class_path`` names."""
    if not isinstance(path, str) or "." not in path or not all(map(str.isidentifier, path.split("."))):
        raise ValueError(f"{role}: class_path must be module.Class, such as my_file.MyClass; got {path!r}")
    module, _, name = path.rpartition(".")
    try:
        return getattr(importlib.import_module(module), name)
    except Exception as error:  # A user's module may fail in any way.
        message = f"{role} {path} cannot be imported: {describe_error(error)}"
        if isinstance(error, ModuleNotFoundError) and error.name == module:
            message += f". Run the command in the folder that holds {module.replace('.', '/')}.py"
        raise ValueError(message) from error


def _imported_class(path: object, role: str) -> type[Solver]:
    kind = imported(path, role)
    if not (isinstance(kind, type) and issubclass(kind, Solver)):
        raise ValueError(f"{role} {path} is not a subclass of torch_nemo.Solver")
    if kind.update is Solver.update and kind.start is Solver.start:
        raise ValueError(f"{role} {path} must define update or start")
    return kind


def _is_solver(key: str, value: object) -> bool:
    """Whether an option is itself a solver."""
    if key == "solver":
        return value is not None
    return isinstance(value, Mapping) and ("class_path" in value or str(value.get("name")) in NAMED)


def _stated(config: object, role: str) -> set[str]:
    """The options that the config sets. A wrapper's include those of the solver inside it."""
    _, kind, options = _parse(config, role)
    inner = options.get("solver") if issubclass(kind, Wrapper) else None
    return set(options) | (set() if inner is None else _stated(inner, "solver"))


def _fixed(kind: type[Solver]) -> set[str]:
    """The options that a class sets for itself, as ``Truncated`` does its ``tol``."""
    return {field.name for field in dataclasses.fields(kind) if not field.init}


def _instantiate(kind: type[Solver], options: dict[str, Any]) -> Solver:
    parameters = inspect.signature(kind).parameters.values()
    named = {
        each.name: each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    }
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters)
    allowed = [
        *(name for name in named if name not in _SHARED),
        *(n for n in _SHARED if n not in _fixed(kind)),
    ]
    for key, value in options.items():
        if key not in allowed and not takes_any:
            raise ValueError(f"it takes no {key}; its options are {', '.join(allowed)}")
        if key in named:
            _check_type(named[key], value)
    shared = {key: value for key, value in options.items() if key in _SHARED and key not in named}
    solver = kind(**{key: value for key, value in options.items() if key not in shared})
    return with_options(solver, **shared) if shared else solver


def _check_type(parameter: inspect.Parameter, value: object) -> None:
    """A user's class seldom checks its options, and would fail only in the middle of a solve."""
    annotation = getattr(parameter.annotation, "__name__", parameter.annotation)
    if isinstance(annotation, str) and annotation in _PLAIN_TYPES and value is not parameter.default:
        types, description = _PLAIN_TYPES[annotation]
        if type(value) not in types:
            raise ValueError(f"{parameter.name} must be {description}; got {value!r}")


def describe_error(error: Exception) -> str:
    is_clear = isinstance(error, ValueError | TypeError | ImportError | AttributeError)
    return str(error) if is_clear else f"{type(error).__name__}: {error}"
