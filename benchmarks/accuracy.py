"""Compare the accuracy of default fits with mgcv's (REML) and pyGAM's (gridsearch).

Real data are scored by five-fold held-out deviance per row. Simulations are scored by the mean
squared error of the linear predictor at the sample's rows, and of the slope if there is one curve.
mgcv has its default ten basis functions a curve, but for the designs that give a larger k.
"""

import harness
from designs.awkward import awkward_designs
from designs.ordinary import accuracy_designs, further_designs
from designs.real import FURTHER_SETS, MAIN_SETS
from measures.errors import Group, run_group

# The first three limits on geometric means are release 0.1.0's figures, with --seed 1.
GROUPS = {
    "real": Group("Real data", MAIN_SETS, 0.972, 1.10, with_pygam=True),
    "further": Group("Further real data", FURTHER_SETS, 0.998, 1.10, with_pygam=True),
    "simulated": Group("Simulations", accuracy_designs(), 0.989, 1.15, with_pygam=True),
    "further-simulated": Group("Further simulations", further_designs(), 1, 1.15, with_pygam=True),
    "awkward": Group("Awkward data", awkward_designs(), 1, 1.15),
}


def main() -> None:
    parser = harness.make_parser(__doc__)
    parser.add_argument("--groups", nargs="+", choices=list(GROUPS), default=list(GROUPS))
    parser.add_argument("--skip-pygam", action="store_true", help="leave out the slowest peer")
    harness.add_sample_options(parser, samples=100)
    harness.add_peer_options(parser)
    options = parser.parse_args()

    groups = [GROUPS[name] for name in options.groups]
    harness.check_patterns([member for group in groups for member in group.members], options.only)
    for group in groups:
        run_group(group._replace(with_pygam=False) if options.skip_pygam else group, options)


if __name__ == "__main__":
    main()
