"""An FMU's archive and its `modelDescription.xml`: what is refused, and what is amended before CasADi reads it."""

import platform
import re
import sys
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from supervisor.errors import InputError, suggestion
from supervisor.text import listing

DESCRIPTION = "modelDescription.xml"
DAE_MANIFEST = "extra/org.fmi-standard.fmi-ls-dae/fmi-ls-manifest.xml"
REAL = ("Real", "Float64")
DERIVATIVE_FLAGS = ("providesDirectionalDerivative", "providesDirectionalDerivatives")  # in FMI 2, in FMI 3
UNUSED = ("documentation/", "sources/")


class Archive:
    """An FMU that can be run here, read whole into memory."""

    def __init__(self, path: Path) -> None:
        try:
            with zipfile.ZipFile(path) as archive:
                self._files = {name: archive.read(name) for name in archive.namelist() if not name.endswith("/")}
            self._root = ElementTree.fromstring(self._files[DESCRIPTION])
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        except (zipfile.BadZipFile, zlib.error, KeyError, ElementTree.ParseError, RuntimeError):
            raise InputError(f"{path} is not an FMU: that is a zip archive with a valid {DESCRIPTION}") from None
        self.name = self._root.get("modelName") or path.stem
        self._version = self._root.get("fmiVersion", "").partition(".")[0]
        self._variables = {element.get("name", ""): element for element in self._root.findall("ModelVariables/*")}
        if reasons := list(self._refusals()):
            raise InputError(*(f"{path.name} cannot be used: {reason}" for reason in reasons))
        self._exchange = self._root.findall("ModelExchange")[0]

    def attribute(self, name: str, key: str) -> str | None:
        """Of a variable, or else of its declared type."""
        typed = self._typed(self._variables[name])
        declared = [
            kind for kind in self._root.findall("TypeDefinitions/*") if kind.get("name") == typed.get("declaredType")
        ]
        return next((value for element in (typed, *map(self._typed, declared)) if (value := element.get(key))), None)

    def require(self, names: Sequence[str], what: str) -> None:
        for name in names:
            if name not in self._variables or self._typed(self._variables[name]).tag not in REAL:
                real = (known for known, element in self._variables.items() if self._typed(element).tag in REAL)
                raise InputError(f"{what}: the FMU has no real variable {name!r}{suggestion(str(name), real)}")

    @property
    def has_derivatives(self) -> bool:
        return any(self._exchange.get(flag) in ("true", "1") for flag in DERIVATIVE_FLAGS)

    def amend(self, outputs: Sequence[str]) -> None:
        """Put the description in CasADi's terms, with these local variables as further outputs."""
        for name, element in self._variables.items():
            causality, real = element.get("causality", "local"), self._typed(element).tag in REAL
            if not real and causality in ("input", "parameter"):
                element.attrib |= {"causality": "parameter", "variability": "fixed"}  # a switch keeps its start value
            elif not real and causality == "output":
                element.set("causality", "local")
            elif name in outputs and causality == "local":
                element.set("causality", "output")
        self._exchange.attrib.pop("providesAdjointDerivatives", None)
        self._list_dependencies()

    def hide_derivatives(self) -> None:
        """CasADi then takes differences. Its own option for that does not reach the Jacobian."""
        for flag in DERIVATIVE_FLAGS:
            self._exchange.attrib.pop(flag, None)

    def write(self, path: Path) -> None:
        """A copy as amended. Its bytes are the same at any date."""
        files = self._files | {DESCRIPTION: ElementTree.tostring(self._root, encoding="utf-8")}
        with zipfile.ZipFile(path, "w") as archive:
            for name in sorted(name for name in files if not name.startswith(UNUSED)):
                archive.writestr(zipfile.ZipInfo(name), files[name], zipfile.ZIP_DEFLATED)

    def _list_dependencies(self) -> None:
        """List the outputs and derivatives afresh, each with all that it may depend on.

        CasADi takes what is not listed to have no effect. But FMI lets a list be left out, and leaves parameters out.
        """
        structure, second = self._root.findall("ModelStructure")[0], self._version == "2"
        key = "index" if second else "valueReference"  # FMI 2 refers to a variable by its position, from 1
        variables = {
            str(position) if second else element.get(key, ""): element
            for position, element in enumerate(self._variables.values(), start=1)
        }

        def having(**wanted: str) -> list[str]:
            return [handle for handle, element in variables.items() if wanted.items() <= element.attrib.items()]

        entries = structure.findall("Derivatives/*" if second else "ContinuousStateDerivative")
        derivatives = [entry.get(key, "") for entry in entries]
        states = [self._typed(variables[handle]).get("derivative", "") for handle in derivatives]
        entries += structure.findall("Outputs/*" if second else "Output")
        lists = {entry.get(key): entry.get("dependencies") for entry in entries}
        knowns, tunable = states + having(causality="input"), having(causality="parameter", variability="tunable")
        structure.clear()
        for group, tag, handles in (
            ("Outputs", "Output", having(causality="output")),
            ("Derivatives", "ContinuousStateDerivative", derivatives),
        ):
            parent = ElementTree.SubElement(structure, group) if second else structure
            for handle in handles:
                listed = lists.get(handle)
                causes = sorted({*(knowns if listed is None else listed.split()), *tunable}, key=int)
                attributes = {key: handle, "dependencies": " ".join(causes)}
                ElementTree.SubElement(parent, "Unknown" if second else tag, attributes)

    def _typed(self, element: Element) -> Element:
        """FMI 2 has the type as a child of the variable; FMI 3, as the variable itself."""
        return element[0] if self._version == "2" and len(element) else element

    def _refusals(self) -> Iterator[str]:
        root = self._root
        if self._version not in ("2", "3") or root.find("ModelStructure") is None:
            yield f"it is not a model of FMI 2 or 3 (its fmiVersion is {root.get('fmiVersion')}); export it as one"
            return
        if root.find("ModelExchange") is None:
            yield "it is for co-simulation, which hides the equations behind a solver; export it for model exchange"
        platforms = sorted(
            {name.split("/")[1] for name in self._files if name.startswith("binaries/") and name.count("/") > 1}
        )
        if (ours := _platform(self._version)) not in platforms:
            has = listing(platforms) or "no platform"
            yield f"it has binaries for {has}, and this machine needs {ours}; export or compile it for that"
        if root.get("numberOfEventIndicators", "0") != "0" or root.find("ModelStructure/EventIndicator") is not None:
            yield "it has state events, whose conditions would stay as they start; write them smoothly, or in noEvent()"
        if re.search(rb"<AlgebraicVariable\s", self._files.get(DAE_MANIFEST, b"")):
            yield "it leaves algebraic equations for its user to solve (FMI-LS-DAE); export it as an ODE"
        if arrays := [name for name, element in self._variables.items() if element.find("Dimension") is not None]:
            yield f"it has arrays ({listing(arrays)}); export it with scalar variables"


def _platform(version: str) -> str:
    """The standard's name for the folder of this machine's binaries."""
    if version == "2":
        return f"{sys.platform}64"
    return f"{platform.machine().replace('arm64', 'aarch64')}-{sys.platform}"
