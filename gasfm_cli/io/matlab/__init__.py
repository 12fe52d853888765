"""MATLAB files of versions 5 and 7.3: Carl Olsson's datasets, and the measurement matrix."""
