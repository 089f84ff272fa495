from benchmarks.paper import figures, tables
from benchmarks.paper.concave import concave
from benchmarks.report import run

run(
    "paper",
    [
        tables.main,
        tables.sparsity,
        tables.weather,
        tables.stopping,
        tables.graphem,
        concave,
        figures.penalties,
        figures.boxes,
        figures.starts,
        figures.length,
        figures.descent,
        figures.examples,
    ],
)
