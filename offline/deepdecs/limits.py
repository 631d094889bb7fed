"""The largest inputs that the toolkit takes. Past them it refuses, rather than run out of memory."""

MAX_STATES = 500_000
MAX_TRANSITIONS = 5_000_000
MAX_HORIZON = 100_000_000  # steps in a bound of a query
MAX_CLASSES = 100
MAX_VERIFIERS = 8
MAX_OUTCOMES = 256  # of all verifiers together
MAX_MODEL_BYTES = 16 << 20  # models, properties, matrices and studies
MAX_NETWORK_BYTES = 1 << 30
MAX_DATA_BYTES = 16 << 30
