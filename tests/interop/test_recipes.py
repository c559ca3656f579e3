"""The manual gives no recipe that has no test."""

import re
from pathlib import Path

DOCS = Path(__file__).parents[2] / "docs"


def test_every_recipe_names_a_test_that_exists() -> None:
    rows = [row for row in (DOCS / "recipes.md").read_text().splitlines() if row.endswith("` |")]
    assert rows
    for row in rows:
        link = re.search(r'\]\((\S+) "(test_\w+)"\)', row)
        assert link, row
        assert f"\ndef {link[2]}(" in (DOCS / link[1]).read_text(), row
