"""Whether eTSSO-QML's regret in float32 matches that in float64 within sampling error.

python -m benchmarks.precision          # print the stored runs; make any missing
python -m benchmarks.precision --again  # measure anew

The one-dimensional problems take Experiment 2's settings. L1 to L3 take the defaults, with three
levels, at a budget of 100,000. The precisions draw different numbers, so the samples are unpaired.
"""

import argparse

import jax
import numpy as np
from scipy import stats

import jaxquant as jq
from benchmarks import paper
from benchmarks.tables import RESULTS, Figures, markdown, mean_and_error, mean_cell

PRECISIONS = "float32", "float64"


def regrets(problem: jq.problems.Problem, precision: str) -> np.ndarray:
    with jax.enable_x64(precision == "float64"):
        if len(problem.bounds) == 1:
            algorithm, runs = paper.for_experiment2(), 1_000
        else:
            algorithm, runs = jq.etsso_qml(problem.bounds, level=problem.level, budget=10**5), 20
        results = jq.replicate(algorithm, problem.simulator, 0, runs)
        assert results.success.all() and results.x.dtype == precision
        return np.asarray(problem.regret(results.x), float)


def compare(problem: jq.problems.Problem) -> dict:
    samples = [regrets(problem, precision) for precision in PRECISIONS]
    return {
        "runs": len(samples[0]),
        "means": [mean_and_error(sample) for sample in samples],
        "p_values": [
            stats.ttest_ind(*samples, equal_var=False).pvalue,
            stats.mannwhitneyu(*samples).pvalue,
        ],
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--again", action="store_true", help="forget the stored runs")
    stored, rows = Figures(RESULTS / "precision.json"), []
    if parser.parse_args().again:
        stored.clear()
    for name, problem in (paper.one_dimensional() | paper.multimodal()).items():
        if name not in stored:
            stored[name] = compare(problem)
        figures = stored[name]
        means = (mean_cell(*mean) for mean in figures["means"])
        rows.append(
            [name, f"{figures['runs']:,}", *means, *map("{:.2f}".format, figures["p_values"])]
        )
    header = ["problem", "runs", *PRECISIONS, "Welch's p", "Mann-Whitney's p"]
    print(markdown("Mean regret of eTSSO-QML, with its 95% margin", header, *rows))


if __name__ == "__main__":
    main()
