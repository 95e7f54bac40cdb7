"""Runs the scans in this process, one after another."""

from collections.abc import Callable, Iterator

from hubscan.api.audit.folder import AuditFolder
from hubscan.api.audit.plan import Task
from hubscan.api.audit.scan import Order, Outcome, scan

MOST_DEATHS = 2


def scan_here(
    tasks: list[Task], order: Order, folder: AuditFolder, before_risk: Callable[[], object]
) -> Iterator[tuple[Task, Outcome]]:
    """A model can take the process with it, say by using up the memory.

    So each scan leaves a mark while it runs. The next run puts a marked model last, and gives it
    up once the process has died on it twice.
    """

    def deaths(task: Task) -> int:
        count = folder.recall(f"{task.key}.started").get("times")
        return count if isinstance(count, int) else 0

    for task in sorted(tasks, key=deaths):
        mark, before = f"{task.key}.started", deaths(task)
        if before >= MOST_DEATHS:
            message = (
                f"The process was killed or crashed during {before} scans of this model, perhaps "
                f"for lack of memory. To try again, delete {folder.cached(mark)}."
            )
            yield task, message
            continue
        if before:
            before_risk()
        folder.keep(mark, {"times": before + 1})
        try:
            outcome = scan(task.model, order)
        finally:
            folder.forget(mark)
        yield task, outcome
