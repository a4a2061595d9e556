"""All that is shown of each mode of a study. The report and the files for a paper draw on it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from sparsefir._studies import sheets
from sparsefir._studies.charts import Chart
from sparsefir._studies.figures import Figures
from sparsefir._studies.rows import Mode, Row
from sparsefir._studies.standings import Rank, Standings, by_case, ranking, standings
from sparsefir._studies.study import Study


@dataclass(frozen=True)
class Section:
    """A mode's rows, rankings, charts and tables. `margins` are the charts of each recording."""

    rows: list[Row]
    standings: Standings
    ranks: list[Rank]
    charts: list[Chart]
    margins: dict[str, list[Chart]]
    sheets: list[sheets.Sheet]


def sections(study: Study, rows: Sequence[Row], figures: Figures) -> Iterator[Section]:
    """Yield a section for each mode that has rows."""
    naming = figures.naming
    for mode in dict.fromkeys(row.mode for row in rows):
        own = [row for row in rows if row.mode is mode]
        table = standings(mode, own, naming)
        tables, margins = [sheets.times_sheet(mode, own, naming)], {}
        if mode is Mode.SYNTHESIS:
            tables += [sheets.cpu_sheet(own, naming), sheets.norms_sheet(own, naming)]
        elif mode is Mode.SOLVE:
            tables.append(sheets.accuracy_sheet(own, naming))
        else:
            cases = by_case(own, naming).items()
            margins = {name: each for name, case in cases if (each := list(figures.margins(case)))}
        ranks = ranking(table, study.limits.seconds, study.shift)
        yield Section(own, table, ranks, figures.overview(table, own), margins, tables)
