"""Run the benchmarks named on the command line, or all, and print one Markdown table."""

import sys

import rayopt
from benchmarks import (
    kernels,
    least_squares,
    live,
    memory,
    methods,
    models,
    probabilities,
    reading,
    rounds,
    stores,
    svm,
    tables,
)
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
    "svm-images": svm.images,
    "multinomial": svm.multinomial,
    "rbf-images": kernels.images,
    "rbf-tables": kernels.tables,
    "probabilities": probabilities.probabilities,
    "svm-memory": svm.memory,
    "stored-width": memory.stored_width,
    "spilling": memory.spilling,
    "reading": reading.reading,
    "stores": stores.stores,
    "live": live.against_synchronized,
    "live-driver": live.driver_traffic,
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
