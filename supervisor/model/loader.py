"""Run a user's model file, and point at the line when it goes wrong."""

import inspect
import sys
import traceback
import warnings
from collections.abc import Mapping
from contextlib import redirect_stdout
from pathlib import Path
from types import ModuleType
from typing import Any

from supervisor.errors import InputError, suggestion
from supervisor.model.builder import Model
from supervisor.model.compiled import CompiledModel


def load_model(path: Path, source: str, options: Mapping[str, Any]) -> CompiledModel:
    """Call the `build()` in `source`, which was read from `path`, and compile what it returns."""
    module = ModuleType("user_model")
    module.__file__ = str(path)
    imported = set(sys.modules)
    sys.modules[module.__name__] = module
    sys.path.append(str(path.parent))  # a model may be split over several files
    try:
        with redirect_stdout(sys.stderr), warnings.catch_warnings():  # standard output is kept for results
            warnings.filterwarnings("ignore", r"\s*casadi: a numpy function")  # np.exp(symbol) works as meant
            exec(compile(source, str(path), "exec"), module.__dict__)
            model = _call_build(module, options)
        return model._draft.compile()
    except SyntaxError as error:
        line = f", line {error.lineno}" if error.lineno else ""
        raise InputError(f"{error.filename or path}{line}: {error.msg}") from None
    except InputError as error:
        raise InputError(*(f"{_place(error, path)}: {problem}" for problem in error.problems)) from None
    except (Exception, SystemExit) as error:
        raise InputError(f"{_place(error, path)}: {_describe(error)}") from None
    finally:
        sys.path.remove(str(path.parent))
        _forget_siblings(set(sys.modules) - imported, path.parent)


def _call_build(module: ModuleType, options: Mapping[str, Any]) -> Model:
    build = getattr(module, "build", None)
    if not callable(build):
        raise InputError("a model file must define a function build() that returns a Model")
    accepted = inspect.signature(build).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values()):
        unknown = [name for name in options if name not in accepted]
        if unknown:
            raise InputError(*(f"build() has no option {name!r}{suggestion(name, accepted)}" for name in unknown))
    model = build(**options)
    if not isinstance(model, Model):
        raise InputError(f"build() must return a Model, not {type(model).__name__}")
    return model


def _forget_siblings(names: set[str], folder: Path) -> None:
    """Drop the modules that came from the model's folder, so that the next load reads them afresh."""
    for name in names:
        file = getattr(sys.modules[name], "__file__", None)
        if file and Path(file).is_relative_to(folder / name.partition(".")[0]) | (Path(file) == folder / f"{name}.py"):
            del sys.modules[name]


def _place(error: BaseException, path: Path) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    own = [
        frame
        for frame in frames
        if Path(frame.filename).is_relative_to(path.parent)
        and "site-packages" not in Path(frame.filename).relative_to(path.parent).parts
        and not Path(frame.filename).is_relative_to(Path(__file__).parent)
    ]
    return f"{own[-1].filename}, line {own[-1].lineno}" if own else str(path)


def _describe(error: BaseException) -> str:
    if "truth value" in str(error):
        return "a symbol cannot steer Python's if, min or max: use casadi's if_else, fmin or fmax"
    return f"{type(error).__name__}: {error}"
