"""How the laws are run over the catalogue."""

from html.parser import HTMLParser

import pytest

from tests.catalogue import ENTRIES, differences

#: Two runs of the optimiser stop at slightly different places near the same maximum.
SAME_MAXIMUM = 1e-3
#: The same estimates, with the arithmetic in another order.
ROUNDING = 1e-6


#: The verdict takes seconds where the likelihood is an integral, so two such entries stand for all.
QUICK_VERDICTS = [name for name, entry in ENTRIES.items() if entry.is_gaussian and not entry.warns]
QUICK_VERDICTS += ["poisson-exposure-event", "unwritten-zeros"]


def entries(where=lambda entry: True, quick=None):
    """Parametrise a law by the entries that it applies to. Those not in ``quick`` are slow."""
    assert set(quick or ()) <= set(ENTRIES)
    cases = []
    for name, entry in ENTRIES.items():
        marks = [pytest.mark.slow] * (quick is not None and name not in quick)
        marks += [pytest.mark.filterwarnings(f"ignore:{entry.warns}")] * bool(entry.warns)
        cases += [pytest.param(name, marks=marks)] * bool(where(entry))
    return pytest.mark.parametrize("name", cases)


def assert_same(found, expected, tolerance):
    __tracebackhide__ = True
    if lines := differences(found, expected, tolerance):
        pytest.fail("\n".join(lines))


class Page(HTMLParser):
    """A page's tags, and the text that a browser would show."""

    def __init__(self, source):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)

    def handle_data(self, data):
        self.text += data
