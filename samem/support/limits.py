"""Limits far above real use. A request beyond one is refused before anything is allocated."""

MAX_FORMULA_LENGTH = 10_000  # characters
MAX_TERMS = 500  # terms of any kind, once products and powers are expanded
MAX_INTERACTION_ORDER = 8  # variables in one interaction
MAX_SMOOTHS = 50  # fitted together
MAX_CANDIDATES = 200  # smooth terms for fit(select=True) to choose among
MAX_DF = 100  # basis functions of one smooth term
MAX_DEGREE = 10
MAX_SUBGROUPS = 50  # of one smooth term
MAX_COLUMNS = 1_000  # linear columns and basis functions together
MAX_RANDOM_EFFECTS = 30
MAX_TEXT_LEVELS = 100  # levels of a variable that is not wrapped in C()

#: Columns squared times searched subjects. Past this a fit is only warned of: it may still succeed.
SLOW_PRODUCTS = 15_000_000
