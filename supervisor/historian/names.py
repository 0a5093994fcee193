"""Which heading, or which tag in a file with a row per tag, stands for which of our tags."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain

from supervisor.errors import InputError
from supervisor.historian.advice import advise
from supervisor.settings.tables.node import parse_node
from supervisor.settings.tables.tags import Role
from supervisor.text import listing

# How well a text matches, from best to worst.
EXPLICIT, EXACT, FOLDED, SHORTENED = range(4)
_VALUE = re.compile(
    r"[\s._:/|-]+(?:pv|cv|f_cv|value|valuey|val|meas|avg|average|mean|wert|ist|istwert)$", re.IGNORECASE
)
_BRACKETED = re.compile(r"(.+?)\s*(?:\((.*)\)|\[(.*)\]|\{(.*)\})")
_TRAILING = re.compile(r"(.+?)(?:, ?| in | / )(\S{1,12})|(.+?) (\S*[/%°]\S*)")
_GENERIC = ("pv", "cv", "sp", "op", "out", "value", "mode")


@dataclass(frozen=True)
class Channel:
    """Something to look for in an export."""

    label: str
    role: Role = "measurement"
    unit: str = ""
    node: str | None = None
    index: int | None = None
    modes: bool = False  # its values are words, such as CAS
    switch: bool = False  # it may be written as true and false
    accept_override: bool = False


def fold(text: str) -> str:
    """Without case, accents and separators, except that T1.1 stays apart from T11."""
    text = re.sub("[\u0300-\u036f\u200b-\u200f\ufeff]", "", unicodedata.normalize("NFKD", text)).casefold()
    return re.sub(r"[\s_./:\\|\"'#$-]+", "", re.sub(r"(?<=\d)[\s_./:-]+(?=\d)", "~", text))


def split_unit(heading: str) -> tuple[str, str]:
    """`Fa [kg/s]` as (`Fa`, `kg/s`)."""
    heading = " ".join(unicodedata.normalize("NFKC", heading[:300]).split())
    match = _BRACKETED.fullmatch(heading) or _TRAILING.fullmatch(heading)
    parts = [part.strip() for part in match.groups() if part is not None] if match else [heading, ""]
    return parts[0], parts[1]


def plain_unit(unit: str) -> str:
    """One spelling for degC, deg C and °C, and for m3, m^3 and m³. Case counts, as between mW and MW."""
    return re.sub(r"(?i:deg(rees?)?)|[\s°^.*]", "", unicodedata.normalize("NFKC", unit.replace("º", "°")))


def _tails(text: str) -> Iterator[str]:
    """`Plant/FI100.PV` without its leading folders, one after another."""
    for match in re.finditer(r"[\\/.:\]]", text):
        if fold(tail := text[match.end() :]) not in ("", *_GENERIC) and not tail.isdigit():
            yield tail


class Names:
    def __init__(self, channels: Sequence[Channel], columns: Mapping[str, str], others: Sequence[str] = ()) -> None:
        """`others` are names that mean something else, such as the model's unmeasured `f` beside a measured `F`."""
        self.channels = {channel.label: channel for channel in channels}
        self.explicit = {label: heading.strip() for label, heading in columns.items() if label in self.channels}
        self.taken = {*others, *self.channels}
        self._exact: defaultdict[str, dict[str, int]] = defaultdict(dict)
        self._folded: defaultdict[str, dict[str, int]] = defaultdict(dict)
        self._tags: defaultdict[str, dict[str, int]] = defaultdict(dict)
        self._short_tags: defaultdict[str, dict[str, int]] = defaultdict(dict)
        self.spellings = [*self.explicit.values()]
        for channel in channels:
            if heading := self.explicit.get(channel.label):
                self._exact[heading][channel.label] = EXPLICIT
                self._folded[fold(heading)][channel.label] = EXACT
            else:
                self._learn(channel)

    def _learn(self, channel: Channel) -> None:
        label, tag = channel.label, None
        names, short = [label], [f"{label} {channel.unit}"]
        if channel.role == "setpoint":
            name = label.removesuffix(".setpoint")
            names += [form for word in ("SP", "setpoint") for form in (f"{name}.{word}", f"{name} ({word})")]
        if channel.node:
            element = "" if channel.index is None else f"[{channel.index}]"
            names.append(channel.node + element)
            if isinstance(identifier := parse_node(channel.node).identifier, str):
                tag = identifier + element
                names.append(tag)
                tags = [tag, *_tails(tag)]
                short += tags + [_VALUE.sub("", one) for one in tags if channel.role == "measurement"]
                self._tags[fold(tag)][label] = SHORTENED
                for one in tags:
                    self._short_tags[fold(one)][label] = SHORTENED
        for name in short:
            self._folded[fold(name)][label] = SHORTENED
        for name in names:
            self._exact[name][label] = EXACT
            self._folded[fold(name)][label] = FOLDED
        self.spellings += [label, tag or label]

    def match(self, heading: str) -> dict[str, int]:
        """The channels that a heading could be, each with how well it matches."""
        if heading in self._exact:
            return self._exact[heading]
        name, unit = split_unit(heading)
        if heading in self.taken or not fold(heading):
            return {}
        if found := self._folded.get(fold(heading)):
            return found
        if fold(unit) in ("sp", "setpoint", "op", "min", "max"):
            return {}
        for shorter in (name, _VALUE.sub("", name)):
            found = self._exact.get(shorter) or (None if shorter in self.taken else self._folded.get(fold(shorter)))
            # Fb.PV is what the flow did, which is not its set-point.
            if found := {k: v for k, v in (found or {}).items() if self._may_be(k, name[len(shorter) :])}:
                return {label: SHORTENED + rank for label, rank in found.items()}
        # A server's name may come before a tag's, and a description before or after it.
        served = (self._tags.get(fold(tail)) for tail in (*_tails(name), *_tails(_VALUE.sub("", name))))
        parts = (part for part in (unit, name.partition(" ")[0], name.partition(": ")[2]) if re.search(r"\d", part))
        described = (self._short_tags.get(fold(part)) for part in parts)
        return dict.fromkeys(next(filter(None, chain(served, described)), {}), 2 * SHORTENED)

    def _may_be(self, label: str, suffix: str) -> bool:
        return self.channels[label].role == "measurement" or not re.search("pv|meas|ist", suffix.casefold())

    def assign(self, matches: Mapping[int, Mapping[str, int]], titles: Mapping[int, str]) -> dict[str, int]:
        """Each channel's best source. `titles` are what `replay.columns` would call the sources."""
        rivals: defaultdict[str, list[tuple[int, int]]] = defaultdict(list)
        for source, found in matches.items():
            for label, rank in found.items():
                if rank == min(found.values()) or label in self.explicit:
                    rivals[label].append((rank, source))
        chosen: dict[str, int] = {}
        for label, offers in rivals.items():
            best = [source for rank, source in offers if rank == min(offers)[0]]
            if len(best) > 1:
                shown = listing((repr(titles[source]) for source in best), 6)
                example = advise("columns", titles[best[0]], label)
                raise InputError(f"{label} could be any of {shown}; choose, as in {example}")
            chosen[label] = best[0]
        self._refuse_shared(chosen, titles)
        for label, source in list(chosen.items()):
            one = self.channels[label]
            for other in self.channels.values() if one.node and one.role != "measurement" else ():
                if (other.node, other.index) == (one.node, one.index) and other.label not in self.explicit:
                    chosen.setdefault(other.label, source)
        for other in self.channels.values():
            twin = self.channels.get(other.label.removesuffix(".setpoint"))
            if twin and twin.label in chosen and other.node and (other.node, other.index) == (twin.node, twin.index):
                chosen.setdefault(other.label, chosen[twin.label])
        return {label: chosen[label] for label in self.channels if label in chosen}

    def _refuse_shared(self, chosen: Mapping[str, int], titles: Mapping[int, str]) -> None:
        """One column serves two channels only if they are the same tag, or if the settings say so."""
        first: dict[int, Channel] = {}
        for label, source in chosen.items():
            channel = self.channels[label]
            if label not in self.explicit:
                other = first.setdefault(source, channel)
                if other is not channel and (
                    not channel.node or (channel.node, channel.index) != (other.node, other.index)
                ):
                    raise InputError(
                        f"{titles[source]!r} could be {other.label} or {label}; "
                        f"say which, as in {advise('columns', titles[source], label)}"
                    )
