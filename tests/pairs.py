"""A pytest plugin that crosses a test's options in pairs, and says how many combinations it leaves out.

A fault seldom needs three particular options together. So where a test has three options or more, only
enough of their combinations run to put each two values together once. ``--all-combinations`` runs them all.
"""

import itertools
from collections import Counter, defaultdict

import pytest

LEFT_OUT = pytest.StashKey[Counter]()


def pytest_addoption(parser):
    parser.addoption("--all-combinations", action="store_true", help="run every combination of options")


def leave_out(config, items, kept, reason):
    """Narrow ``items`` down to ``kept``, and have the summary say so."""
    chosen = set(kept)
    others = [item for item in items if item not in chosen]
    config.stash.setdefault(LEFT_OUT, Counter())[reason] += len(others)
    config.hook.pytest_deselected(items=others)
    items[:] = [item for item in items if item in chosen]


def pairs_of(item):
    """Each two of the item's options, with their values. The names in one ``parametrize`` are one option."""
    values, options = dict(item.callspec.params), []
    for mark in item.iter_markers("parametrize"):
        names = mark.args[0].replace(",", " ").split() if isinstance(mark.args[0], str) else mark.args[0]
        options.append(tuple((name, id(values.pop(name))) for name in names))
    options += [(name, id(value)) for name, value in values.items()]
    return set(itertools.combinations(options, 2)) if len(options) > 2 else {item.nodeid}


def covering(items):
    """A few of one test's items that have all their pairs, chosen greedily."""
    new = {item: pairs_of(item) for item in items}
    while new:
        best = max(new, key=lambda item: len(new[item]))
        yield best
        covered = new[best]
        new = {item: pairs - covered for item, pairs in new.items() if not pairs <= covered}


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if config.getoption("--all-combinations"):
        return
    tests, kept = defaultdict(list), []
    for item in items:
        (tests[item.parent, item.originalname] if hasattr(item, "callspec") else kept).append(item)
    kept += [item for cases in tests.values() for item in covering(cases)]
    leave_out(config, items, kept, "whose pairs of options run in others (--all-combinations runs them)")


def pytest_sessionfinish(session):
    if hasattr(session.config, "workeroutput"):
        session.config.workeroutput["left_out"] = dict(session.config.stash.get(LEFT_OUT, {}))


@pytest.hookimpl(optionalhook=True)
def pytest_testnodedown(node):
    node.config.stash[LEFT_OUT] = Counter(getattr(node, "workeroutput", {}).get("left_out", {}))


def pytest_terminal_summary(terminalreporter, config):
    for reason, count in (+config.stash.get(LEFT_OUT, Counter())).items():
        terminalreporter.write_line(f"Left out: {count:,} combinations {reason}.")
