"""Numbers that steer the search, with their reasons. None is part of a proof.

``python -m benchmarks.ablation`` measures what the search loses without each heuristic.
"""

ROOM = 2e-3
"""How far below a target, relatively, the search aims, so that the certificate has a margin."""

INSIDE = 2e-4
"""Likewise for a hard goal, which a minimum leans on, so that every bit of room costs."""

SPARSE_ROOM = 0.04
"""For both on a sparse plant, whose quick provers are less tight."""

# Direct descent

ROUGH, FINE = range(4, 9, 2), range(6, 16, 3)
"""The sharpness of the surrogates. A blunt one is quick to descend, and a sharp one accurate.

At the sharpness k, a surrogate blurs the logarithm of the norm by about ``2^-k``.
"""

STEPS_A_ROUND, ROUND_COST = 20, 6
"""The most steps on one surrogate, and the evaluations that building it is worth."""

BRACKET = 1.5
"""The precision of a line search on a surrogate. More only creeps up on the stability boundary."""

STALLED, THOROUGH = 1.0, 0.1
"""A round that gains less than so many times the blur calls for a sharper surrogate.

The second is for the best design: in a curved valley BFGS gains little until it knows the way.
"""

IDLE_ROUNDS = 2
"""So do this many rounds that together gain a quarter of that in the merit itself."""

PEAKS_APART = 0.03
"""Peaks closer than this share of their frequency, or the root of the blur, are one on a grid."""

STALE_METRIC = 0.5
"""The fall in the merit after which the curvature that BFGS has learnt is forgotten."""

CONTROL_WEIGHTS, RIDGE = (1.0, 30.0, 1000.0), 1e-3
"""For the centralized start: factors on the cost of control, and the share that fills each cost."""

DISTANCES = -0.5, 1.2
"""The powers of ten between which a random start lies, where 1 changes the loop by its own size."""

SAME, PATIENCE = 5e-3, 8
"""Norms this close, relatively, are one minimum. So many starts must agree to end a search."""

EXTENSIONS = 2
"""The further budgets that the search for a minimum may take while no two starts agree."""

RIVALRY, RIVALS = 0.02, 3
"""A rough descent can end this far above its minimum. So many minima that close are compared."""

CONVERGED, CONVERGING = 5e-3, 10
"""A descent begins afresh until it gains less than this share, or has spent so many budgets."""

RESTARTS = 8
"""How often a descent may go on after its grid has missed a peak."""

BARRIER, BARRIER_POWER = 0.25, 4
"""The weight of the barrier on slow poles beside the blur, and the p-norm that blends them."""

SLOW = 0.1
"""Beside the plant's own slowest pole. The barrier acts on poles that are slower than this."""

GAPS = 1.0, 0.2, 0.04, 0.008
"""Between an unstable pole and the edge that pushes it, in its own growth. A stall narrows it."""

HOPELESS = 0.25
"""A stall with the edge nearer than this share of the growth is at an unstable local minimum."""

RESONANCES = 8
"""How many of a loop's sharpest resonances the metric looks at."""

DIFFERENCE = 1e-6
"""The step of a finite difference, where 1 changes the loop by its own size."""

PENALTIES = (4.0, 32.0, 256.0)
"""The weights on a broken hard goal. The least that works leaves the mildest kink."""

LEAST_DECAY = 1e-7
"""Beside the plant's fastest rate. A loop with a slower pole can seldom be proved."""

LARGEST_GAIN, GROWTH_OF_GAIN = 1e6, 30.0
"""A descent stays below the first, in units where a gain of one moves the poles by about one.

One that starts from a design may also go to the second times its size.
"""

EVALUATIONS, EVALUATIONS_AN_UNKNOWN = 1400, 40
"""The budget of a thorough search, which on a small plant takes about a second."""

EVALUATIONS_A_START = 700
"""After so many a descent gives way to the next start. If it is the best, it goes on later."""

OPERATIONS, OPERATIONS_FOR_STARTS = 1.5e12, 2.5e10
"""The arithmetic that a search may take, and after which it tries no further start."""

SPARSE_WORK, SPARSE_WORK_FOR_STARTS = 4e9, 4e7
"""Likewise on a sparse plant, in solves times the nonzeros of their matrices."""

LEAST_SOLVES = 2e4
"""On each plant however large, since judging one design takes a few thousand."""

SILENT_OPERATIONS = 3e10
"""The arithmetic that may pass between two records of progress."""

LARGEST_DENSE_METRIC = 1500
"""With more entries, the metric is diagonal and BFGS has limited memory."""

# Stepping back from an infimum that no usable controller attains

LARGE_GAIN = 1e3
WORTH_GIVING_UP = 5e-4
"""The gain at which a barrier begins, and what leaving an ill-posed loop may cost in the norm."""

# The LMI steps

PAPER_CAPS = 10, 5, 2
LMI_CAPS = 10, 8, 12
"""For the F_0 step, the P-step, and the K-step or the PK-step."""

LARGEST_CAP = 60
EASY_CAP = 10
"""For a certificate from a start that holds, and may be too good to better quickly."""

STEP_GAP = 0.1
"""The share of its margin that a step may leave unused. The next round has another program."""

ROUNDS = 100
ROUNDS_A_TARGET = 20
"""Where a target that needs more is better replaced by a nearer one."""

LMI_STARTS, AGREEING_LMI_STARTS = 8, 2
"""The most random starts, and how many that end at the same norm make more pointless."""

WIDEST_GAP, NARROWEST_GAP = 0.1, 1e-5
"""Between a gain's norm and its round's bound. It follows the progress, and keeps P central."""

LARGEST_P = 3.0
"""Beside its guess. A solver may make P huge on a state that z hardly sees, as a new tap's, and
the PK-step then cannot afford to feed that state back."""

REACH_FACTOR, LONGEST_REACH = 3.0, 1e6
"""The growth of the PK-step's reach. With none, it creeps where the best gains are large."""

STALL_ROUNDS, STALL_SHARE, LEAST_PROGRESS = 4, 0.02, 3e-4
"""So many rounds must cover this share of the remaining way, and this much, in logarithms."""

RESTART_SHARE = 0.2
"""The same share, of the way to the best norm, for a further start that may well gain nothing."""

FLOOR = 1e-6
"""The share of the noise and of the output that every state is given, in choosing coordinates."""

LEAST_MARGIN = 1e-7
"""The margin at which a P-step may stop, since the core's check then has room for rounding."""

CERTIFIED_GAPS = 1e-3, 1e-2, 0.1, 1.0
"""How far above the least norm a certificate is sought, in turn."""

# Convex problems

GLOBAL = 1e-3
"""How near a checked lower bound, relatively, a norm must be to be called the global optimum."""

EXCHANGES = 20
"""The most programs on a grid of frequencies. Each leaves about a quarter of the last's error."""

LARGEST_CONES, LARGEST_CONVEX = 2e7, 60
"""In entries of a grid's program, and in states. Beyond these a local search is far cheaper."""

# Goals with scalings, such as the margins of several loops

SEARCHES, REFITS, ROUNDS_A_REFIT = 4, 20, 4
"""The most whole searches, refits of the scalings after each, and LMI rounds after a refit."""

WORTH_A_REFIT = 1e-3
"""The share that a refit must gain for another to follow."""

LOSS_BY_A_REFIT = 0.05
"""A design leans on its own scaling, so a new one may be this much worse there and still gain."""

# Lowering an extra objective

OBJECTIVE_CAP = 30
WORTHWHILE = 1e-3
"""The share by which two rounds must lower the objective."""

KEPT_BY_K, KEPT_BY_P = 0.3, 0.02
"""The share of the greatest margin that a step must leave, so that the next one can move."""

NEGLIGIBLE = 1e-5
"""Beside the largest unknown. An interior-point method leaves such entries in place of zeros."""

# The schedule of `auto`

LARGEST_FOR_LMI_FIRST = 40
"""In states. Up to this, the F_0 step costs no more than a first descent."""

FAR = 10.0
"""A descent that ends so many times above the lower bound, or the target, asks the LMI steps."""

LARGEST_FOR_ROUNDS = 120
"""In states. Beyond this a P-step costs more than hundreds of steps of descent."""

# Choosing links

GROWTH, SINGLY = 1.25, 10
"""Sizes of pattern that are tried: each up to so many groups, and then in this ratio."""

JUMP = 1.03
"""A batch of groups whose loss raises the norm by more is beyond the model, and so is halved."""

FINEST_BATCH = 0.02
"""The least share of a sparse plant's groups that is worth a descent to drop."""

SCREENED = 4
"""The groups, or least batches, whose loss is judged by the exact norm.

The model alone can overlook a resonance.
"""

TRIAL_EFFORT = 0.1
"""For a descent from a neighbouring pattern's design, which need only tell patterns apart."""

GRADIENT_SHARPNESS = 4
"""A blunt surrogate credits a link for each high peak that it lowers, and not for one alone."""

SWEEPS_OF_SIZES = 3
"""The most passes down and up the sizes. Each revisits only what the last one improved."""

SHARE_FOR_A_STAGE = 0.5
"""Of the time that is left, so that a time limit leaves some for the stages that follow."""

PROPOSAL_CAP = 20
WORST_PROPOSAL = -0.05
"""Algorithm 2 needs no converged solve, but a margin below this means that F_0 is infeasible."""

FREE_WEIGHT = 1e-3
"""Of a group that is always kept, beside the least other. With none, its bound would drift."""
