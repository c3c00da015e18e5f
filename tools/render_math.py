"""A hook for MkDocs: turn each math block into MathML, which browsers show with no script."""

import re

from latex2mathml.converter import convert


def on_page_markdown(markdown, **_):
    def render(block):
        return f"<div>{convert(block[1], display='block')}</div>"

    return re.sub(r"^```math\n(.*?)\n```$", render, markdown, flags=re.M | re.S)
