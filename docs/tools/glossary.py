"""Writes the manual's glossary from the terms that the dashboard and the reports show.

python -m docs.tools.glossary DOCS
"""

import sys
import textwrap
from pathlib import Path

from treeloop import pages


def glossary() -> str:
    parts = ["# Glossary", "<!-- Written from treeloop/pages/glossary.toml by `make pictures`. -->"]
    for heading, terms in pages.glossary().items():
        parts.append(f"## {heading}")
        parts += (textwrap.fill(f"**{name}.** {meaning}", 100) for name, meaning in terms.items())
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(sys.argv[1], "glossary.md").write_text(glossary(), encoding="utf-8")
