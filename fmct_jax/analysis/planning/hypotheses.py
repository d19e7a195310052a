"""Which predictors are tested, alone or together."""

from collections.abc import Hashable, Mapping
from typing import Any

from fmct_jax.inputs.cells.table import Table
from fmct_jax.inputs.study import Study

Names = tuple[Hashable, ...]


def _resolve(wanted: Any, data: Study, option: str) -> list[Hashable]:
    names = list(data.table.columns)
    return [names[k] for k in Table(names, [()] * len(names)).resolve(wanted, option)]


def named_groups(groups: Any, data: Study, all_read: bool) -> list[Names]:
    """The `groups` option as tuples of predictors. No predictor may be in two."""
    if groups is None:
        return []
    listed = list(groups.values() if isinstance(groups, Mapping) else groups)
    if any(isinstance(group, str) or not hasattr(group, "__len__") for group in listed):
        raise ValueError("groups must be a list of tuples of columns, such as [('a', 'b')]")
    try:
        resolved = [tuple(_resolve(group, data, "groups")) for group in listed]
    except ValueError as error:
        hint = "" if all_read else ". A group's columns must also be among those named to test"
        raise ValueError(f"{error}{hint}") from None
    members = [name for group in resolved for name in group]
    if twice := [name for name in members if members.count(name) > 1]:
        raise ValueError(f"{twice[0]!r} is in groups more than once")
    return resolved


def choose_hypotheses(data: Study, coordinates: Any, groups: list[Names]) -> list[Names]:
    """The groups, and each other predictor alone, in the table's order."""
    names = data.table.columns
    asked = set(names if coordinates is None else _resolve(coordinates, data, "coordinates"))
    asked -= set(data.adjusted)
    if both := [name for group in groups for name in group if name in data.adjusted]:
        raise ValueError(f"{both[0]!r} is in a group to test, and also only to be adjusted for")
    group_of = {
        name: tuple(m for m in group if m in data.columns) for group in groups for name in group
    }
    tested = [name for name in data.columns if name in asked or name in group_of]
    if not tested:
        reasons = "; ".join(f"{name}: {reason}" for name, reason in data.notes.items())
        raise ValueError(f"there is no predictor to test. {reasons}")
    return list(dict.fromkeys(group_of.get(name, (name,)) for name in tested))


def columns_of(data: Study, names: Names) -> tuple[int, ...]:
    return tuple(j for name in names for j in data.columns[name])
