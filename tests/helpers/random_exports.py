"""One known series, written as a file with a random choice of the habits that real exports have."""

import csv
import io
from datetime import UTC, datetime, timedelta, timezone

FIRST = datetime(2025, 1, 14, 20)
SPELLINGS = [
    lambda t: [f"{t:%Y-%m-%d %H:%M}"],
    lambda t: [f"{t:%Y-%m-%dT%H:%M:%S}.000Z"],
    lambda t: [t.replace(tzinfo=UTC).astimezone(timezone(timedelta(hours=-5))).isoformat()],
    lambda t: [f"{t:%d.%m.%Y %H:%M} - {t + timedelta(hours=1):%d.%m.%Y %H:%M}"],
    lambda t: [f"{t:%m/%d/%Y %I:%M %p}"],
    lambda t: [f"{t:%a, %d %b %Y %H:%M}"],
    lambda t: [f"{t:%Y%m%d:%H%M}"],
    lambda t: [f"{t:%Y%m%d%H%M}"],
    lambda t: [f"{(t - datetime(1899, 12, 30)) / timedelta(days=1):.4f}"],
    lambda t: [f"{t.replace(tzinfo=UTC).timestamp():.0f}"],
    lambda t: [f"{t.replace(tzinfo=UTC).timestamp() * 1000:.0f}"],
    lambda t: [f"{t:%d/%m/%Y}", f"{t:%H:%M}"],
    lambda t: [t.year, t.month, t.day, t.hour, t.minute],
]
HEADINGS = {1: ["time"], 2: ["date", "time of day"], 5: ["Year", "Month", "Day", "Hour", "Minute"]}


def random_export(rng):
    """Return the file's text, a table's entry for it, and the true value at each hour from FIRST, in UTC."""
    spell, delimiter = rng.choice(SPELLINGS), rng.choice(",;\t")
    spacing, count = rng.choice([0.25, 1]), rng.randrange(4, 20)
    truth = {k * spacing: round(rng.uniform(-50, 200), 2) for k in range(count)}
    cells = {hour: str(value).replace(".", "," if delimiter == ";" else ".") for hour, value in truth.items()}
    for hour in rng.sample(list(truth), rng.choice([0, 0, 1, 2])):
        cells[hour] = rng.choice(["", "-", "n/a", "unavailable", "NaN", "#N/A", "#DIV/0!"])
        del truth[hour]
    areas = rng.choice([["N1"], ["N1"], ["N1", "N2"], ["N2", "N1", "BZN|FR"]])
    records = [(hour, area) for area in areas for hour in list(cells)[:: rng.choice([1, -1])]]
    if rng.random() < 0.5:
        records.sort()
    time = HEADINGS[len(spell(FIRST))]
    order = rng.sample(["time", "area", "price"], 3)

    def row(**parts):
        return [cell for name in order for cell in parts[name]]

    header = row(time=time, area=["area"], price=["price"])
    rows = [
        row(time=spell(FIRST + timedelta(hours=hour)), area=[area], price=[cells[hour] if area == "N1" else 7])
        for hour, area in records
    ]
    titles = rng.choice([[], [["Day-ahead prices"], []], [["Latitude: 50.0"], ["exported", "2025-02-01"]]])
    total = row(time=["Total", *[""] * (len(time) - 1)], area=[""], price=[1234])
    notes = rng.choice([[], [total], [[], ["price: in EUR, without tax"], ["(c) 2025 The Exchange"]]])
    kind = rng.choice(["plain", "plain", "commented", "none" if len(time) < 5 else "plain"])
    above = {"plain": [header], "commented": [[f"# {header[0]}", *header[1:]]], "none": []}[kind]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows([*titles, *above, *rows, *notes])

    def named(heading):
        return header.index(heading) + 1 if kind == "none" or rng.random() < 0.2 else heading

    entry = {"file": "data.csv", "unit": "hours", "argument": named(time[0]), "column": named("price")}
    return text.getvalue(), entry | ({"rows": {named("area"): "N1"}} if len(areas) > 1 else {}), truth
