"""Size limits of a spec. Larger input is rejected before anything is enumerated or allocated."""

MAX_FILE_BYTES = 2_000_000  # the size of a spec or a .csv file
MAX_LINES = 100_000
MAX_BINARY_BYTES = 200_000_000  # a .mat file, which may hold a whole workspace, or a .npy file
MAX_NESTING = 20
MAX_ALIASES = 1_000
MAX_VALUES = 100_000  # in a spec with its aliases expanded, or in one matrix
MAX_NAME_LENGTH = 200
MAX_MAGNITUDE = 1e100  # products of two numbers, and their sums, stay finite
MAX_POWER = 1_000  # the largest exponent of a matrix power
MAX_WORK = 10_000_000  # evaluation steps in all the formulas of a spec: a few seconds at worst
MAX_PARAMETERS = 1_000
MAX_TOLERANCES = 100
MAX_SCHEDULING_VARIABLES = 4
MAX_GRID_POINTS = 4_096  # in the table of a scheduled plant
MAX_TABLE_ENTRIES = 10_000_000  # its matrix entries, summed over the grid points

MAX_STATES = 120  # with the estimated inputs and biases; it also limits the delay line
MAX_INPUTS = 60
MAX_SENSORS = 60
MAX_OUTPUTS = 120
MAX_DISTURBANCES = 120
MAX_GAP = 1_000
MAX_DELAY = 500  # the longest delay for a scenario graph
MAX_HORIZON = 5_000  # the longest delay for the structure horizon
MAX_SILENCE = 100_000
MAX_HEARTBEAT = 1_000_000_000  # in periods; the C code counts them in 32 bits
MAX_REPEATS = 1_000_000_000  # the C code counts repeats in 32 bits
MAX_SCENARIOS = 2_000_000  # the size of a scenario graph
