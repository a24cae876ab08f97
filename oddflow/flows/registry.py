"""The node types: those in `oddflow.specs`, and those of other packages in the entry-point group `oddflow.nodes`."""

import functools
import importlib
import logging
import pkgutil
from importlib.metadata import entry_points

from oddflow import specs
from oddflow.node.settings import Settings

log = logging.getLogger(__name__)

_FAMILIES = ("source", "shard", "predictor", "sink")


def _is_node_type(candidate: object) -> bool:
    return isinstance(candidate, type) and issubclass(candidate, Settings) and "type_name" in vars(candidate)


@functools.cache
def node_types() -> dict[str, type[Settings]]:
    found: dict[str, type[Settings]] = {}
    for module in pkgutil.iter_modules(specs.__path__, f"{specs.__name__}."):
        members = vars(importlib.import_module(module.name)).values()
        found |= {member.type_name: member for member in members if _is_node_type(member)}
    for entry in entry_points(group="oddflow.nodes"):
        try:
            settings = entry.load()
            if not _is_node_type(settings):
                raise TypeError("it is not a subclass of Settings with a type_name")
            if getattr(settings, "role", None) not in _FAMILIES or not hasattr(settings, "implementation"):
                raise TypeError(
                    f"it needs an `implementation`, and a `role` that is one of {', '.join(_FAMILIES)}"
                )
            if found.setdefault(settings.type_name, settings) is not settings:
                raise ValueError(f"the type {settings.type_name} exists already")
        except Exception as error:  # a broken plugin must not stop the flows that do not use it
            log.warning("the plugin %s was left out: %s", entry.value, error)
    return dict(sorted(found.items(), key=lambda item: (_FAMILIES.index(item[1].role), item[0])))
