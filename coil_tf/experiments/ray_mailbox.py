"""The Ray actor through which checkpoints pass from workers to the driver. It imports nothing, so it starts fast."""

Files = dict[str, bytes]  # by their path in a run's folder


class Mailbox:
    """The latest files of each cell that is running."""

    def __init__(self) -> None:
        self._latest: dict[str, Files] = {}
        self._unread: set[str] = set()

    def put(self, key: str, files: Files) -> None:
        self._latest[key] = files
        self._unread.add(key)

    def latest(self, key: str) -> Files | None:
        return self._latest.get(key)

    def news(self) -> dict[str, Files]:
        unread, self._unread = self._unread, set()
        return {key: self._latest[key] for key in unread}

    def forget(self, key: str) -> None:
        self._latest.pop(key, None)
        self._unread.discard(key)
