import pytest


@pytest.fixture
def scans(monkeypatch):
    """The name of each model that is really scanned in this process, in order."""
    import hubscan.api.check as module

    seen, check = [], module.check

    def spy(model, *arguments, **options):
        seen.append(str(model).rsplit("/", 1)[-1])
        return check(model, *arguments, **options)

    monkeypatch.setattr(module, "check", spy)
    return seen


@pytest.fixture
def no_plots(monkeypatch):
    """Drawing a page's plot takes longer than these tests' scans."""
    monkeypatch.setattr("hubscan.report.formats.html._plot", lambda report: "")
