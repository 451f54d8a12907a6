"""How the laws are run over the catalogue."""

from html.parser import HTMLParser

import pytest

from tests.catalogue import ENTRIES, differences

#: Two runs of the optimiser stop at slightly different places near the same maximum.
SAME_MAXIMUM = 1e-3
#: The same estimates, with the arithmetic in another order.
ROUNDING = 1e-6


#: A verdict takes seconds, so these entries stand for all unless the slow tests are asked for.
QUICK_VERDICTS = ["everyday", "strict-weights", "by-subset", "cluster-membership-event"]
QUICK_VERDICTS += ["responses-weights", "continuum-dates", "unwritten-scale", "unwritten-zeros"]
SLOW_FITS = ["value-causes-entry", "floor-search", "select-icl"]


def entries(where=lambda entry: True, quick=None):
    """Parametrise a law by the entries that it applies to. Those not in ``quick`` are slow."""
    quick = [name for name in ENTRIES if name not in SLOW_FITS] if quick is None else quick
    assert set(quick) <= set(ENTRIES)
    cases = []
    for name, entry in ENTRIES.items():
        marks = [pytest.mark.slow] * (name not in quick)
        marks += [pytest.mark.filterwarnings(f"ignore:{entry.warns}")] * bool(entry.warns)
        # A few outer quantiles, and a censored mean, truly leave the range of so small a cohort.
        marks += [pytest.mark.filterwarnings("ignore:.* leaves the range of the observed")]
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
