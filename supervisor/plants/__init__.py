"""The bundled models, written exactly as a user would write one."""

from pathlib import Path


def bundled_models() -> dict[str, Path]:
    return {path.stem.replace("_", "-"): path for path in sorted(Path(__file__).parent.glob("[!_]*.py"))}
