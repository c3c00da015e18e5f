"""Names that could be taken for markup, and a reader for HTML."""

from html.parser import HTMLParser

ODD = "<b>$x_1$[red]"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data
