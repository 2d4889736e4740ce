import re
from pathlib import Path

import pytest

from docs.write_reference import PAGE, reference

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])


def test_the_reference_is_up_to_date():
    assert PAGE.read_text("utf-8") == reference(), "run: python -m docs.write_reference"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    broken = []
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        if not path.exists():
            broken.append(target)
        elif anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8").lower(), re.MULTILINE)
            if anchor not in {re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings}:
                broken.append(f"{target}#{anchor}")
    assert broken == []
