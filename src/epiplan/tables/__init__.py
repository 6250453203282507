"""This package reads text tables, workbooks and DataFrames as numbers. See docs/tables.md."""

from epiplan.tables.bands import (
    merge_bands,
    merge_matrix,
    parse_bands,
    reciprocity_warning,
    usual_labels,
)
from epiplan.tables.cells import rows_text
from epiplan.tables.contacts import read_labels, read_long, read_matrix, read_population
from epiplan.tables.cumulative import looks_cumulative, repair_cumulative
from epiplan.tables.points import regular_time_column
from epiplan.tables.results import read_own_csv, read_plan, write_csv
from epiplan.tables.samples import Draws, Weighting, draw_columns, read_draws
from epiplan.tables.series import TableSeries, read_series
from epiplan.tables.source import Source, decode_text
from epiplan.tables.times import EXCEL_DAYS, PeriodEnd
from epiplan.tables.vintages import Vintages
