"""From a log to a recommendation: the gain, its replay, its rivals and the checks of the model."""
