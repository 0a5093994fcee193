"""Whatever a release offered is still offered. Additions are free."""

from pathlib import Path

import pytest
from release.surface import SECTIONS


def released_facts(section):
    facts, heading = set(), ""
    for listing in Path(__file__).parent.glob("surface-*.txt"):
        for line in listing.read_text().splitlines():
            if line.startswith("["):
                heading = line.strip("[]")
            elif heading == section:
                facts.add(line)
    return facts


@pytest.mark.parametrize("section", SECTIONS, ids=lambda section: section.__name__)
def test_the_released_surface_is_still_there(section):
    released = released_facts(section.__name__)
    assert released
    assert sorted(released - set(section())) == []
