"""Run the benchmarks named on the command line, or all, and print one Markdown table."""

import sys

import rayopt
from benchmarks import least_squares, methods, models, reading, rounds, svm, tables
from benchmarks.common import table_lines
from rayopt.experiments.sweep import environment

ALL = {
    "lstsq": least_squares.least_squares,
    "categories": tables.categories,
    "wide": tables.wide,
    "cold-parquet": tables.cold_parquet,
    "lasso": models.lasso_path,
    "absorbed": models.absorbed,
    "errors": models.classical_errors,
    "logistic": models.logistic,
    "small-file": tables.small_file,
    "small-parts": tables.small_parts,
    "svm": svm.dense,
    "svm-sparse": svm.wide,
    "svm-memory": svm.memory,
    "reading": reading.reading,
    "rounds": rounds.overhead,
    "driver": rounds.driver_slope,
    "merges": rounds.large_merges,
    "checkpoints": rounds.checkpoints,
    "disropt": rounds.disropt,
    "scale": rounds.scale,
    "start-up": rounds.start_up,
    "methods": methods.methods,
}

if unknown := set(sys.argv[1:]) - set(ALL):
    sys.exit(f"There is no benchmark {', '.join(unknown)}. Choose from: {', '.join(ALL)}.")
print(", ".join(f"{name} {value}" for name, value in environment().items()), end="\n\n")
print("| job | rayopt | strongest peer | peer ÷ rayopt | other peers |\n|---|---|---|---|---|")
for name in sys.argv[1:] or ALL:
    for line in table_lines(ALL[name]()):
        print(line, flush=True)
    rayopt.shutdown()
