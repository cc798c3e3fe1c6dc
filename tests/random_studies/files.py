"""A study with its tables, members and matrices in files, laid out as they are published. It must not matter."""

import copy
import csv

import numpy as np
import openpyxl

from random_studies.runs import is_table


def saved(rows, folder, chance, suffix=None):
    """As the keys that name the file. A workbook has an earlier sheet that would fit as well."""
    path = folder / f"{len(list(folder.iterdir()))}.{suffix or chance.pick('csv', 'xlsx')}"
    rows = [["Made up"], [], *rows, [], ["Source: a generator, 2020"]]
    if path.suffix == ".csv":
        with path.open("w", newline="") as file:
            csv.writer(file, delimiter=chance.pick(",", ";")).writerows(rows)
        return {"table": str(path)}
    book = openpyxl.Workbook()
    for sheet, some in ((book.active, rows[:-3]), (book.create_sheet("Latest"), rows)):
        for row in some:
            sheet.append(row)
    book.save(path)
    return {"table": str(path), "sheet": "Latest"}


def in_parts(rows, chance):
    """Each row's last cell shared out over two districts, beside a third that is not wanted."""
    header, *rows = rows
    shares = {"A": 0.25, "B": 0.75, "C": 3}
    parts = [[district, *row[:-1], share * row[-1]] for row in rows for district, share in shares.items()]
    return [["district", *header], *chance.shuffled(parts)], {"where": {"district": ["A", "B"]}, "rows": "sum"}


def _table(name, table, folder, chance, is_in_days):
    columns, time, column = table["table"], table.get("time", "time"), table.get("column", name)
    if "where" in table or any(isinstance(each, str) for each in columns[column]):
        return table
    times, keys = columns[time], {}
    if all(isinstance(each, int) for each in columns[column]):
        rows = [[time, "outcome"], *([day, "unknown"] for day in np.repeat(times, columns[column]).tolist())]
        return table | saved(rows, folder, chance) | {"rows": "count"}
    if "weeks" in table:
        mark, keys = chance.pick("", "-"), {"period": "week"}
        times = [each.replace("-W", mark) for each in times]
    elif is_in_days and not any(isinstance(each, str) for each in times) and chance(0.6):
        period, days = chance.pick(("week", 7), ("month", 365.25 / 12))
        times, keys = [each / days for each in times], {"period": period}
    rows, chosen = in_parts([[time, column], *map(list, zip(times, columns[column], strict=True))], chance)
    return table | saved(rows, folder, chance) | keys | chosen


def _matrix(matrix, names, folder, chance):
    if (counts := 4 * np.array(matrix)).any() and not (counts % 1).any():  # A row for each contact in a diary.
        rows = [[names[i], names[j]] for i, j in np.ndindex(counts.shape) for _ in range(int(counts[i, j]))]
        keys = {"rows": "count", "columns": {"from": "person", "to": "met", "value": "count/4"}}
        return saved([["person", "met"], *rows], folder, chance) | keys
    if chance(0.5):
        order = chance.shuffled(range(len(names)))
        rows = [[names[i], *(matrix[i][j] if matrix[i][j] or i != j else None for j in order)] for i in order]
        return saved([["member", *(names[j] for j in order)], *rows], folder, chance)
    pairs = [
        [names[i], names[j], value] for i, row in enumerate(matrix) for j, value in enumerate(row) if value or i == j
    ]
    rows, chosen = in_parts([["origin", "destination", "mean"], *pairs], chance)
    return saved(rows, folder, chance) | chosen | {"columns": {"from": "origin", "to": "destination", "value": "mean"}}


def _split_first(grouping):
    """Its first member as two unlike ones, which `merge` must put together again."""
    first, *others = grouping["members"]
    size = "population" if "population" in first else "share"
    values = {key: each for key, each in first.items() if key != "name"}
    if "cover" in str(grouping["members"]) or any(map(is_table, values.values())):
        return grouping
    halves = [
        {
            key: f"{share if key == size or key.startswith('initial_') else factor}*({each})"
            for key, each in values.items()
        }
        | {"name": name}
        for name, share, factor in (("one", 0.25, 1.3), ("two", 0.75, 0.9))
    ]

    def split(matrix):
        matrix = np.array(matrix, float)
        matrix = np.hstack([matrix[:, :1] * [0.4, 0.6], matrix[:, 1:]])
        return np.vstack([matrix[:1] * [[1.3], [0.9]], matrix[1:]]).tolist()

    keys = {"members": [*halves, *others], "merge": {first["name"]: ["one", "two"]}}
    return _with_matrices(grouping, split) | keys


def _with_matrices(grouping, change):
    def layers(given):
        if isinstance(given[0], dict):
            return [layer | {"matrix": change(layer["matrix"])} for layer in given]
        return change(given)

    return grouping | {key: layers(grouping[key]) for key in ("contacts", "moves") if key in grouping}


def _rows(rows, folder, chance):
    """Members or cases, under other headings and beside another year's."""
    keys = list(dict.fromkeys(key for row in rows for key in row))
    if any(is_table(each) for row in rows for each in row.values()):
        return rows
    body = [[year, *(row.get(key) for key in keys)] for year in (2019, 2020) for row in rows]
    options = {"where": {"Year": 2020}, "columns": {key: f"Their {index}" for index, key in enumerate(keys)}}
    return saved([["Year", *options["columns"].values()], *body], folder, chance) | options


def in_files(study, folder, chance):
    new, is_in_days = copy.deepcopy(study), "unit" not in study["time"]
    for name, value in new["parameters"].items():
        new["parameters"][name] = _table(name, value, folder, chance, is_in_days) if is_table(value) else value
    for title, grouping in new.get("groups", {}).items():
        grouping = _split_first(grouping) if chance(0.6) else grouping
        names = [each["name"] for each in grouping["members"]]
        grouping = _with_matrices(grouping, lambda matrix, names=names: _matrix(matrix, names, folder, chance))
        new["groups"][title] = grouping | {"members": _rows(grouping["members"], folder, chance)}
    return new | {
        key: _rows(new[key], folder, chance) for key in ("cases", "sample", "strata") if isinstance(new.get(key), list)
    }
