"""The sizes past which input is refused, before anything large is allocated. docs/problem-file.md lists them."""

FILE_BYTES = 16 * 2**20
TABLE_ROWS = 200_000
TABLE_SIDE = 100  # the shorter side of a table of two arguments; each use takes four operations for each
FORMULA_CHARACTERS = 200_000  # of all formulas together
FORMULA_SIZE = 5_000  # distinct operations in one formula, with its definitions expanded
PROBLEM_SIZE = 20_000  # the same, over all formulas
NAMES = 1_000  # in one section, and entries in one list of terms or constraints
STATES = 100
CONTROLS = 20
UNKNOWNS = 10
BRANCHES = 1_000  # the product of their levels
EVENTS = 100  # each may have any number of times
STEPS = 10_000
INTEGRATION_STEPS = 20_000
START = 10_000_000_000  # in integration steps
DELAY_POINTS = 2_000  # between the shortest and the longest value of a lag that varies
COUPLINGS = 400  # pairs of a state and one that its equation reads, in the implicit scheme
LEVELS = 100_000  # the product over the controls
WEIGHTS = 16_000_000  # pairs (t, s) tabled for kernels that are not functions of t - s
RULE_MOVES = 2_000_000  # moves of the automaton that holds max_rate, min_dwell and max_switches
RULE_WORK = 50_000_000  # those moves times the steps
