"""Reading what a run has written."""

from html.parser import HTMLParser

import numpy as np

from tests.support.helpers import events, rows, timeless


def assert_same_run(folder, whole):
    assert timeless(rows(folder)) == timeless(rows(whole))
    with np.load(folder / "equilibrium.npz") as one, np.load(whole / "equilibrium.npz") as other:
        np.testing.assert_equal(dict(one), dict(other))
    ours, theirs = events(folder), events(whole)
    for tag in theirs.Tags()["scalars"]:
        assert [e.step for e in ours.Scalars(tag)] == [e.step for e in theirs.Scalars(tag)]
    names = [
        {p.name for p in run.rglob("*") if "tfevents" not in p.name} for run in (folder, whole)
    ]
    assert names[0] == names[1]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.images, self.text = set(), {}, ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "img":
            self.images[dict(attributes)["alt"]] = dict(attributes)["src"]

    def handle_data(self, data):
        self.text += data


def texts(figure):
    figure.draw_without_rendering()
    return [text.get_text() for text in figure.findobj(lambda artist: hasattr(artist, "get_text"))]
