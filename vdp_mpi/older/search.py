"""The unfinished searches of versions 1.0 and 1.1, in today's form."""

from typing import Any


def migrated(saved: dict[str, Any] | None) -> dict[str, Any] | None:
    """Return a saved search in today's form. Those versions kept only the tree's state, beside the incumbent."""
    if not saved or "parts" in saved:
        return saved
    tree = {key: saved[key] for key in ("target", "open", "rounds")}
    return {key: value for key, value in saved.items() if key not in tree} | {"parts": {"tree": tree}}
