"""Every threshold by which one scheme is preferred to another, with its reason.

Ratios are of costs, so 1.05 means 5% dearer. They are judgements and not theorems. Those above
"Advice" decide derived values, so `tests/common/planning/snapshot.json` shows a change of them.
"""

# The size of the code

# When n is free, the smallest n is taken whose cost is within this of an ample n's. The aim is 5%,
# and half a percent is kept back for the error of the prediction.
SMALLER_N_MAY_COST = 1.045
# What stands for an ample n, as a multiple of k. Even a link that loses 90% then has bits to spare.
AMPLE_N_OVER_K = 32
# The same for a code whose rows are searched for, since the search slows with every parity bit.
AMPLE_SEARCHED_N = 128
# When n is given, a smaller k wins a near tie: its decoder lags less and has less to do.
SMALLER_K_MAY_COST = 1.003

# A k close to the link's capacity leaves the decoder with long backlogs. They are slow to decode,
# and hide an escape until they end. The prediction prices neither, so such a k is handicapped.
NEAR_CAPACITY_HANDICAP = 1.05
BEYOND_CAPACITY_HANDICAP = 1.1  # the backlog then ends only with a fresh start
BEYOND_SEARCH_HANDICAP = 2.0  # where bits flip, the search then loses the true bits altogether

# The quantizer

# A range that holds the worst noise never escapes, and can be guaranteed. That is worth this much
# over the finer bins of a range that is overrun now and then, or of the paper's quantizer.
SAFER_QUANTIZER_MAY_COST = 1.05
# Bits for each sensor that a baseline may spend on range, to outlast a burst. Each doubles the
# range, so the later ones are tried more coarsely.
RANGE_BITS_TRIED = (0, 1, 2, 3, 4, 6, 8, 12, 16)

# The estimator. The source prior keeps a list of the likely bits, which takes time at every step.

QUICK_LIST_BITS = 12  # the symbols that a list must try double with each bit of k
QUICK_LIST_PERIOD_S = 0.005  # a list can take milliseconds, which a faster loop does not have
SLOW_LIST_MUST_SAVE = 1.03  # beyond those limits, the list must pay for its time

# Above this many states, planning gets slow. The paper's quantizer, whose canonical form is then
# seldom well conditioned, is tried only if asked for, `design` shows fewer rows, and BLAS is held
# to one thread.
SMALL_PLANT_STATES = 12

# The pilot run, which measures how far the true plant strays from its model

PILOT_STEPS = 1000  # the length of run that plans are made for
PILOT_PAUSE_STEPS = 300  # after a change, in which most loops settle. A longer wait is cut short
MOST_PILOT_STEPS = 4000  # for a long reference or many changes: a fraction of a second
PILOT_LOST_GROWTH = 30.0  # no loop that holds its plant goes this much further in its second half
PILOT_START_STEPS = 20  # of a pilot that loses the plant: enough to see a load, and little growth
# The filter needs no help while its innovations keep to these, in its own deviations. By chance
# alone, fewer than one pilot in a thousand would pass either.
EXPECTED_INNOVATION_RMS, EXPECTED_INNOVATION = 1.1, 5.0
# Escapes keep coming if they do in this share of the steps. Gaussian noise alone makes fewer than
# one in a thousand.
STEADY_ESCAPE_SHARE = 0.005
# The largest stray counts as this many deviations, so that a span of four still holds it.
STRAY_DEVIATIONS = 3.0

# What else is derived

# Each wait that is tried lets one of these shares of the packets through. They crowd towards 1,
# where a long tail of delays lies.
SHARES_WAITED_FOR = (0.1, 0.25, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.94, 0.97, 0.99, 1.0)
MEMORY_STEPS = 10_000  # of an encoder that gets no ACK: minutes of a loop, in a few kilobytes

HOST_LATENESS_S = 0.05  # a command that a busy host holds up this long should still have an input
UNCOVERED_GAP_CHANCE = 1e-7  # of a gap in the commands outlasting their inputs: one in 10^7 steps
SPARE_PREDICTED_INPUTS = 8  # beyond the commands' delay: the default of a loop without that link
MOST_PREDICTED_INPUTS = 256  # beyond that delay, for gaps. Each makes every command longer

# Advice

# A given setting draws a warning if it costs this much more than the derived one. That is well
# beyond the error of the prediction, which is mostly under 15%.
WARN_OF_COST = 1.5
WARN_OF_WAIT = 1.05  # the same for a wait whose cost has a formula, good to a percent or two

# The short list of `design` and `compare`

RIVAL_K_SHARE = 0.15  # by which a rival's k differs: enough to show, and near enough to win
RIVAL_RANGE_BITS = 6  # for each sensor of a baseline, where n has them spare: a 64-fold span
MORE_BITS_FACTOR = 3  # times the planned n. Beyond that, a tree code hardly gains any more
# Multiples of the planned bin width that are tried, about √2 apart. Wider bins make a lost step
# less ambiguous. Only a baseline is tried with narrower ones: its planned range is cautious.
TREE_WIDTHS = (1.4, 2.0)
BASELINE_WIDTHS = (0.35, 0.5, 0.7, 1.4, 2.0, 4.0)
# If fewer steps than this arrive unharmed, sending uncoded cannot win. For a large plant, `design`
# then saves the time of working it out.
UNCODED_NEEDS_SHARE = 0.05

# How much `design` simulates, unless it is told: the steps of the scenario's own scheme, and of the
# one that it advises

KERNEL_STEPS = 1_000_000  # without a fall, they bound its chance in a step by 4 in a million
CLASS_STEPS = 100_000  # where the kernel must call a user's class, which is 20 times slower
ENGINE_STEPS = 10_000  # where only the engine can run it, which is 100 times slower
SCREENING_SHARE = 0.1  # of those steps, that each scheme gets at first
LONGEST_ENGINE_RUN = 20_000  # one such run of each scheme takes up to a few minutes
EFFORTS_WORTH_WORKERS = 1.5  # fewer times those steps are done before other processes have started
NEAR = 1.1  # a scheme this near its floor, and a mean this near its median, leave little doubt

# How many runs a study makes, unless it is told

USUAL_RUNS, FEWEST_RUNS = 200, 5  # the latter, however long they are
# An undecided requirement gets runs until it allows this many misses, which tells their share
# within a third; or up to so many times the steps above, which 368 of the longest runs fit into.
MISSES_TO_DECIDE, EFFORTS_TO_DECIDE = 40, 60

# How much `margins` simulates

# At each margin, the steps of `design`; or up to so many times those, for a requirement.
EFFORTS_FOR_A_MARGIN = 5
# The most runs, and the most with an outage each, unless a requirement needs more
MOST_RUNS_FOR_A_MARGIN, MOST_OUTAGES = 2000, 400
REGION_SHARE = 0.25  # of that effort, for each further point of the region's edge

# Which scheme wins

CONVINCING_ERRORS = 2.0  # a gain counts from this many standard errors on: luck one time in forty
TIE = 1.02  # a smaller gap goes to the scheme that is simpler, safer or more familiar
ADVICE_MAY_COST = 1.15  # times the scenario's own scheme, at the upper end of what the runs allow
TIE_IN_TUNING = 1.005  # the same within a row of `compare`, which is to show a scheme at its best
# A scheme that the model expects to lose this share of the plants counts as losing them, until the
# runs are so many that the next number of losses was due. None then shows one time in twenty.
NOTABLE_LOSS_CHANCE, LOSSES_SURE_TO_SHOW = 0.005, 3.0
WORTH_A_REMEDY = 1.5  # this far above its floor, `design` looks for what holds the best one back
