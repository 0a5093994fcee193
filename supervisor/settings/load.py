"""Find a configuration, apply `--set`, validate it and build its model, listing every fault at once."""

import re
import tomllib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from pydantic import Field

from supervisor.errors import InputError, suggestion
from supervisor.settings.messages import validate
from supervisor.settings.root import Settings
from supervisor.settings.setup import Configuration, Setup
from supervisor.settings.tables.base import Table
from supervisor.settings.tables.replay import ReplaySettings
from supervisor.settings.tables.service import OpcuaSettings
from supervisor.settings.text import read_text

MOST_KEY_PARTS = 100  # tomllib's time and memory grow with the square of a dotted key's parts
_LONG_KEY = re.compile(rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{MOST_KEY_PARTS}}}""")


def bundled_examples() -> dict[str, Path]:
    package = Path(__file__).resolve().parents[1]
    checkout = package.parent / "config"  # the wheel carries this folder as supervisor/examples
    folder = package / "examples" if (package / "examples").is_dir() else checkout
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def load(config: str | Path, overrides: Sequence[str] = ()) -> Setup:
    """`config` is a TOML file or a bundled example's name; each override is `table.key=value`."""
    from supervisor.settings.checks import all_problems  # imports the numerical libraries

    path, document = _document(config, overrides)
    settings, problems, complete = validate(Settings, document, _folder(path))
    if settings is None:
        raise InputError(*problems)
    try:
        model = settings.plant.load(_folder(path))
    except InputError as error:
        raise InputError(*problems, *error.problems) from None
    for problem in all_problems(model, settings):
        # With a faulty entry left out, a complaint that something is absent may be our own doing.
        if complete or "the model has no variable" in problem:
            problems.append(problem)
    if problems:
        raise InputError(*dict.fromkeys(problems))
    setup = Setup(path, _folder(path), settings, settings.plant.apply(model))
    if problems := list(_disjoint_ranges(setup)):
        raise InputError(*problems)
    return setup


def load_settings(config: str | Path, overrides: Sequence[str] = ()) -> Configuration:
    """As `load`, but quickly: the model is not built, and so no name is checked against it."""
    path, document = _document(config, overrides)
    settings, problems, _ = validate(Settings, document, _folder(path))
    if settings is None or problems:
        raise InputError(*problems)
    return Configuration(path, _folder(path), settings)


class _Connection(Table):
    """A configuration of which only `[opcua]` is read."""

    opcua: OpcuaSettings = Field(default_factory=OpcuaSettings)


def load_connection(config: str | Path, overrides: Sequence[str] = ()) -> OpcuaSettings:
    """`[opcua]` alone: tags are found, and certificates exchanged, before there is a model."""
    path, document = _document(config, overrides)
    connection, problems, _ = validate(_Connection, {"opcua": document.get("opcua", {})}, _folder(path))
    if connection is None or problems:
        raise InputError(*problems)
    return connection.opcua


class _Reading(Table):
    """A configuration of which only `[replay]` exists."""

    replay: ReplaySettings = Field(default_factory=ReplaySettings)


def replay_options(overrides: Sequence[str]) -> ReplaySettings:
    """`[replay]` from `--set` alone, for reading an export before there is a configuration."""
    document: dict[str, Any] = {}
    for override in overrides:
        apply_override(document, override)
    reading, problems, _ = validate(_Reading, document, Path.cwd())
    if reading is None or problems:
        raise InputError(*problems)
    return reading.replay


def _document(config: str | Path, overrides: Sequence[str]) -> tuple[Path, dict[str, Any]]:
    path = locate(config)
    document = _parse(path)
    for override in overrides:
        apply_override(document, override)
    return path, document


def _folder(path: Path) -> Path:
    """What relative paths start from. A bundled example lies in the installation, which is no place for state."""
    return Path.cwd() if path in bundled_examples().values() else path.parent


def locate(config: str | Path) -> Path:
    examples = bundled_examples()
    try:
        if Path(config).is_file():
            return Path(config).absolute()
        if str(config) in examples:
            return examples[str(config)]
        if Path(config).is_dir():
            raise InputError(f"{config} is a folder; name the TOML file in it")
    except OSError as error:
        raise InputError(f"cannot read {config}: {error.strerror}") from None
    hint = "" if Path(config).suffix else suggestion(str(config), examples)
    raise InputError(f"{config} is neither a file nor a bundled example{hint}")


def _parse(path: Path) -> dict[str, Any]:
    text = read_text(path)
    _refuse_long_keys(text, str(path))
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}{_typing_hint(text, str(error))}") from None


def _refuse_long_keys(text: str, source: str) -> None:
    if key := _LONG_KEY.search(text):
        line = text.count("\n", 0, key.start()) + 1
        raise InputError(f"{source}, line {line}: a key has more than the limit of {MOST_KEY_PARTS} dotted parts")


def _typing_hint(text: str, error: str) -> str:
    number = error.partition("at line ")[2].partition(",")[0]
    line = text.split("\n")[int(number) - 1] if number.isdigit() else ""
    if re.search(r"=\s*[\d.]+ ?[a-z]+\s*(#|$)", line):
        return f': {line.strip()[:80]!r}; only a duration takes a unit, and then in quotes: "15 min"'
    hints = {
        "\\": "; put a Windows path in single quotes",
        "\u201c\u201d\u2018\u2019": "; use straight quotes, not curly ones",
        "\u00a0": "; it holds a no-break space",
        ",": "; a decimal mark is a point",
    }
    hint = next((hint for marks, hint in hints.items() if any(mark in line for mark in marks)), "")
    return f": {line.strip()[:80]!r}{hint}" if line else ""


def apply_override(document: dict[str, Any], override: str) -> None:
    """Change the document as `--set table.key=value` asks."""
    _refuse_long_keys(override, "--set")
    key, equals, text = override.partition("=")
    try:
        nest = tomllib.loads(f"{key} = 0")
    except ValueError:
        nest = {}
    if not equals or not nest:
        raise InputError(f"--set {override!r}: write it as table.key=value")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        value = text
    table = document
    while True:
        name, nest = next(iter(nest.items()))
        if not isinstance(nest, dict):
            table[name] = value
            return
        table = table.setdefault(name, {})
        if not isinstance(table, dict):
            raise InputError(f"--set {override!r}: {name} is a value, not a table")


def _disjoint_ranges(setup: Setup) -> Iterator[str]:
    for name in setup.settings.setpoints:
        merged, own = setup.operated.variables[name], setup.model.variables[name]
        if merged.min > merged.max:
            yield f"setpoints.{name}: its range does not overlap the model's limits, {own.min:g} to {own.max:g}"
