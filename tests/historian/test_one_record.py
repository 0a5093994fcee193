"""One known record, in seeded random combinations of layouts, is read as itself or refused: never as other data.

After a refusal, one of the choices that it advises nearly always leads to the record.
"""

import csv
import html
import io
import random
from datetime import datetime, timedelta

import pytest
from support.exports import CHANNELS, advised, read_export, workbook

from supervisor.errors import InputError

START = datetime(2024, 3, 4, 9)  # its day and month can be swapped
VALUES = {"feed": [10.5, 10.25, None, 11.125, 9.75, 10.0], "T": [81.5, 81.25, 80.0, 79.5, None, 82.75]}
SPELLINGS = {"feed": ["feed", "FI100", "Area1.FI100"], "T": ["TC200"]}
UNITS = {"feed": " kg/s", "T": " °C"}
TIMES = [
    lambda time: f"{time}",
    lambda time: f"{time:%d/%m/%Y %H:%M}",
    lambda time: f"{time:%m/%d/%Y %I:%M:%S %p}",
    lambda time: f"{time:%d-%b-%y %H:%M:%S}",
    lambda time: f"{time:%Y%m%d%H}",
    lambda time: f"{time + timedelta(hours=1):%Y-%m-%dT%H:%M:%S}+01:00",
    lambda time: f"{(time - datetime(1904, 1, 1)).total_seconds():.0f}",
    lambda time: f"{(time - datetime(1970, 1, 1)).total_seconds():.0f}000",
    lambda time: f"{(time - datetime(1, 1, 1)).total_seconds():.0f}0000000",
]


class Export:
    """One way of writing the record. Numbers that are not the record's are 500 and above."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        pick = self.random.choice
        self.shape = pick(["shared times", "own times", "merged", "long"])
        spaced = ["spaces", "aligned"] * (self.shape != "merged")  # spaces cannot show a merged heading
        self.form = pick([",", ";", "\t", "html", "workbook", *spaced])
        self.spell, self.comma, self.units = pick(TIMES), pick([False, True]), pick([False, False, True])
        self.quality = pick([None, "Quality", "State", "Parameter Status"])
        self.codes = pick([("Good", "Bad"), ("Good", "Uncertain"), ("192", "0")])
        self.names = {label: pick(names) for label, names in SPELLINGS.items()}
        self.labels = self.random.sample(list(VALUES), 2)
        self.lines = pick([["A"], ["A"], ["A", "B"], ["2", "1"]])  # the record is the first one's
        self.late = {"feed": 0, "T": 2 * (self.shape in ("own times", "long"))}  # hours
        self.steps = list(range(6))[:: pick([1, -1])]

    def time(self, label, step):
        return START + timedelta(hours=step + self.late[label])

    def value(self, label, step, ours=True):
        """With its quality, if the file has any."""
        value = VALUES[label][step] if ours else 500.5 + step
        cell = f"{value or 0}".replace(".", ",") if self.comma else f"{value or 0}"
        cell += UNITS[label] * self.units
        if self.quality:
            return [cell, self.codes[value is None]]
        return ["Timeout" if value is None else cell]

    def table(self):
        """(the rows of headings, the rows of data)."""
        quality, pick = [self.quality] * bool(self.quality), self.random.choice
        places = [(step, line) for step in self.steps for line in self.lines]
        if pick([False, True]):
            places.sort(key=lambda place: place[1])
        if self.shape == "long":
            parts = pick([[""], ["PV", "OP"]])
            headings = [["Time", pick(["Tag", "Series"]), *["Field"] * bool(parts[0]), "Value", *quality, "Line"]]
            rows = [
                [self.spell(self.time(label, step)), self.names[label], *[part] * bool(part),
                 *self.value(label, step, line == self.lines[0] and part != "OP"), line]
                for step, line in places for label in self.labels for part in parts
            ]  # fmt: skip
            return headings, rows
        own, decoy = self.shape == "own times", pick([[], ["T1"]])
        parts = pick([["OP", "PV"], ["PV", "OP"], ["Min", "Avg"]]) if self.shape == "merged" else [""]
        style = pick(["Time", "{}Time", "Timestamp({})", "Zeit_{}", "Stamp{}"])
        upper, lower = [""] * (1 + len(decoy)), ["Line", *decoy]
        rows = [[line, *["600"] * len(decoy)] for _, line in places]
        for label in self.labels:
            if own or label == self.labels[0]:
                upper, lower = [*upper, ""], [*lower, style.format(self.names[label]) if own else "Time"]
                for row, (step, _) in zip(rows, places, strict=True):
                    row.append(self.spell(self.time(label, step)))
            for part in parts:
                upper += [self.names[label] * (part == parts[0]), *[""] * len(quality)]
                lower += [part or self.names[label], *quality]
                for row, (step, line) in zip(rows, places, strict=True):
                    row += self.value(label, step, line == self.lines[0] and part in ("", "PV", "Avg"))
        return [upper, lower] if self.shape == "merged" else [lower], rows

    def content(self, folder):
        headings, rows = self.table()
        headings = [["Unit report"]] * self.random.choice([0, 1]) + headings
        table = headings + rows
        if self.form == "workbook":
            cut = self.random.choice([len(rows), len(rows) // 2])
            return workbook(folder / "book", One=headings + rows[:cut], Two=rows[cut:], Notes=[["By shift B"]])
        if self.form == "html":
            lines = ("".join(f"<td>{html.escape(cell)}</td>" for cell in row) for row in table)
            return "<table>" + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table>"
        if self.form == "aligned":
            return "".join("".join(f"{cell:30}" for cell in row) + "\n" for row in table)
        text = io.StringIO()
        csv.writer(text, delimiter=" " if self.form == "spaces" else self.form).writerows(table)
        return text.getvalue()

    def record(self):
        times = {label: [f"{self.time(label, step).isoformat()}Z" for step in range(6)] for label in VALUES}
        return VALUES, times


def outcomes(folder, content, options, export, depth=0):
    """What is read at once, or else after each chain of advice that a user who knows the file could follow."""
    try:
        found = read_export(folder, content, channels=CHANNELS[:2], options=options)
    except InputError as error:
        for choice in advised(error, options) if depth < 6 else ():
            if "where" in choice:
                choice["where"] = dict.fromkeys(choice["where"], export.lines[0])
            if choice != options:
                yield from outcomes(folder, content, choice, export, depth + 1)
    else:
        yield depth, (found.values, found.times)


@pytest.mark.parametrize("batch", range(4))
def test_one_record_in_any_layout_is_itself_or_a_refusal_whose_advice_leads_to_it(tmp_path, batch):
    read = 0
    for seed in range(100 * batch, 100 * (batch + 1)):
        export = Export(seed)
        content = export.content(tmp_path)
        results = outcomes(tmp_path, content, {}, export)
        depth, result = next(results, (None, None))
        if depth == 0:
            assert result == export.record(), (seed, content)
        read += result == export.record() or any(other == export.record() for _, other in results)
    assert read >= 95  # a few layouts stay open, such as a sheet without headings that goes back in time
