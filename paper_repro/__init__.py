"""A check for each claim of "Matching while Learning". `make paper` reruns them all."""
