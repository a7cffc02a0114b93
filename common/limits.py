"""The bounds on input and on buffers. `docs/faults.md` lists them."""

MAX_STATES = 32
MAX_INPUTS = 32
MAX_OUTPUTS = 16
MAX_CODED_BITS = 4096
MAX_BITS_PER_OUTPUT = 32  # finer bins would lie below the rounding error of a double
MAX_LIST_SIZE = 65_536
MAX_SEARCH_BITS = 32  # k for the list decoders
MAX_CODEBOOK_BITS = 16  # k wherever all 2^k codewords of one step are written out
MAX_DENSE_CODED_BITS = 512  # n for the BSC search, the baselines and densities other than 1/2
MAX_MEMORY_STEPS = 100_000
MAX_GENERATOR_BITS = 2**31  # memory × k × (n − k)
MAX_HISTORY_BITS = 2**21  # memory × k
MAX_DELAY_STEPS = 1000
MAX_INPUT_DELAY_STEPS = 256
MAX_EVERY_STEPS = 256  # from one packet to the next
MAX_HORIZON_STEPS = 1024
TICKS = 1000  # in a step. A loop that acts on arrival is timed so finely
MAX_ZOOM_LEVEL = 200 * 64
MAX_STEP = 2**48
MAX_RUNS = 10**7  # of one study
MAX_SCHEDULE_ENTRIES = 10_000
MAX_REQUIREMENTS = 100
MAX_REFERENCE_NUMBERS = 100_000  # steps × states, so that a recorded scenario keeps to its limit

MAX_MESSAGE_BYTES = 2**20
MAX_SCENARIO_BYTES = 4 * 2**20
MAX_PACKED_TRACE_BYTES = 256 * 2**20  # what a scenario may hold on top, in recorded traces
MAX_MATRIX_FILE_BYTES = 16 * 2**20
MAX_TRACE_BYTES = 128 * 2**20
MAX_TRACE_PACKETS = 10_000_000

MAX_REPORTED_INPUTS = 256  # applied-input entries in one frame
MAX_UNHEARD_STEPS = 4096  # the same where headers can be lost
MAX_FRAME_MEMORY = 128  # packets of a code on a real link, twice what its controller decodes
MAX_MERGED_STEPS = 64  # that a node which is behind answers at once
MAX_BACKLOG_STEPS = 1024  # what observer and channel keep for a controller that rejoins
LISTED_STEPS = 48  # further behind, a list holds too little of the probability to help
RECENT_AGES = 4  # of commands, for their lateness. By one alone, random jitter costs a fifth more
