from benchmarks.report import run
from benchmarks.speed.extensions import extensions
from benchmarks.speed.fits import em, ratios
from benchmarks.speed.parallel import in_parallel
from benchmarks.speed.waits import causeme, crowded, studies, tables
from benchmarks.speed.work import acceleration, gradients, rate

run(
    "speed",
    [
        ratios,
        em,
        extensions,
        in_parallel,
        rate,
        gradients,
        acceleration,
        tables,
        crowded,
        studies,
        causeme,
    ],
    data=True,
)
