"""The timings, with those that have a target first."""

import warnings

import torchprox as tp
from benchmarks.gpu import _jobs, _maps
from benchmarks.gpu._workers import serve

ITEMS = (
    _maps.copy,
    _maps.simplex,
    _jobs.training_sparse,
    _maps.l1_ball,
    _maps.capped_simplex,
    _maps.top_k,
    _maps.chains,
    _jobs.programs,
    _jobs.one_shot,
    _jobs.large_cut,
    _jobs.completion_sdp,
    _jobs.hamming_sdp,
    _jobs.pose_graph_sdp,
    _jobs.restoration,
    _maps.rank,
    _maps.small_matrices,
    _jobs.training_two_of_four,
)


def main(pipe, settings):
    warnings.simplefilter("ignore", tp.ConvergenceWarning)  # the notes show the status
    warnings.filterwarnings("error", "the (kernel|compiled step) .*failed")  # or the plain path would be timed as ours
    serve(pipe, {item.__name__: item for item in ITEMS}, settings)
