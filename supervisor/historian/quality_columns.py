"""Which columns hold a quality, by their heading or by what is in them, and of which values."""

import re
from bisect import bisect
from collections import defaultdict
from collections.abc import Collection, Iterable
from functools import cache

from supervisor.errors import InputError
from supervisor.historian import quality
from supervisor.historian.advice import advise_adding
from supervisor.historian.head import Head
from supervisor.historian.headings import quality_heading
from supervisor.historian.names import SHORTENED, Names, fold, split_unit
from supervisor.historian.numbers import is_number
from supervisor.historian.quality import Quality
from supervisor.historian.rows import text
from supervisor.settings.tables.replay import ReplaySettings
from supervisor.text import listing


def find_qualities(head: Head, rest: list[int], names: Names, told: Collection[int], long: bool) -> dict[Quality, str]:
    """The quality columns among `rest`, each with the name of the tag that its heading gives it to, if any.

    A column that only its words show to be a quality is taken as one if there is no doubt whose it is: with a row
    per tag, or if every column of numbers has one.
    """

    @cache
    def is_plain(title: str) -> bool:
        """Columns with one heading are of one kind, so a word that one of them lacks still tells."""
        return quality.is_plain({word for index in head.called(title) for word in head.words(index)})

    qualities: dict[Quality, str] = {}
    by_words: dict[Quality, str] = {}
    headings = {index: head.headings(index) for index in rest}
    tags = {fold(tag) for index in rest for heading in headings[index] for tag in _tags_in(heading)}
    for index in rest:
        headed = ((heading, *parts) for heading in headings[index] if (parts := quality_heading(heading)))
        heading, word, owner = next((one for one in headed if _fits(head, index, names, *one[:2])), ("", "", ""))
        above = next(filter(names.match, headings[index]), "")
        # Parameter Status is no quality of a tag called Parameter.
        known = not owner or names.match(owner) or fold(split_unit(owner)[0]) in tags
        unheaded = Quality(index, head.title(index), word or head.title(index).casefold(), worded=True)
        if word and (known or long):
            worded = index in told or quality.is_plain(map(text, head.cells(index)))
            qualities[Quality(index, heading, word, worded)] = owner or above
        elif index in told:
            qualities[unheaded] = above
        elif not names.match(head.title(index)) and head.words(index) and is_plain(head.title(index)):
            by_words[unheaded] = above
    columns = {one.column for one in (*qualities, *by_words)}
    numeric = sum(index not in columns and head.has_values(index) for index in rest)
    return qualities | by_words if long or len(columns) >= numeric else qualities


def _tags_in(heading: str) -> list[str]:
    """The tags that a column of values could be of: FI100.PV, and FI100."""
    name = split_unit(heading)[0]
    return [] if quality_heading(heading) else [name, re.sub(r"[\s._:/-]+[^\s._:/-]+$", "", name)]


def _fits(head: Head, index: int, names: Names, heading: str, word: str) -> bool:
    """As a product's quality does not, nor a flow that is called Q."""
    codes = [quality.code(text(cell)) for cell in head.cells(index) if is_number(cell)]
    named = heading in names.taken or min(names.match(heading).values(), default=SHORTENED) < SHORTENED
    if named or None in codes:
        return False
    return word != "q" or not codes or 192 in codes or {*codes} <= {0, 1}


def refuse_unused_quality(head: Head, unused: Iterable[int], options: ReplaySettings) -> None:
    """An unused column that says Bad may be saying it of our samples."""
    for index in unused:
        words, title = head.words(index), head.title(index)
        # A historian fills the column of a dead tag with its fault, and a tag's name has a number.
        dead = any(map(str.isdigit, "".join(head.headings(index)))) and all(map(quality.BAD.search, words))
        if not dead and (bad := quality.signs_of_bad(words)):
            name = title if all(map(head.words, head.namesakes(index))) else head.reference(index)
            yes = advise_adding("quality_column", options.quality_column, name)
            no = advise_adding("ignore", options.ignore, name)
            raise InputError(
                f"the column {title!r} has {listing((repr(word[:30]) for word in bad), 4)}, as a quality would; if it "
                f"is one, say so with {yes}, and if not, with {no}"
            )


class Owners:
    """Which quality columns speak of which column of values."""

    def __init__(self, qualities: dict[Quality, str], values: list[int], names: Names) -> None:
        self._names, self._values = names, values
        self._named: defaultdict[str, list[Quality]] = defaultdict(list)
        for one, owner in qualities.items():
            for key in self._keys(owner) if owner else ():
                self._named[key].append(one)
        self._bare: defaultdict[int, list[Quality]] = defaultdict(list)  # by the number of values to their left
        bare = [one for one, owner in qualities.items() if not owner]
        # Of two under one heading, the further is that of a tag between them, whose values are words.
        for one in reversed(bare) if bare and bare[0].column < values[0] else bare:
            beside = self._bare[bisect(values, one.column)]
            if all(other.word != one.word for other in beside):
                beside.append(one)

    def _keys(self, heading: str) -> list[str]:
        return [fold(split_unit(heading)[0]), *(f"={label}" for label in self._names.match(heading))]

    def of(self, index: int, heading: str) -> list[Quality]:
        """Those that name the column, or else the bare ones beside it. If these come only once, they serve many."""
        if named := {one: None for key in self._keys(heading) for one in self._named[key]}:
            return list(named)
        place, leading = bisect(self._values, index), 0 in self._bare
        if len(self._bare) == 1 and (leading or place <= min(self._bare)):
            return self._bare[min(self._bare)]
        return self._bare.get(place - leading, [])
