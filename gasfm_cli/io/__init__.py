"""Reading inputs and writing results.

`detect.py` has the table of formats, and is the way in for tracks and poses. `dataset.py` lists a folder of scenes, and
`output/` manages a run's output folder. Each format has a module or folder of its own, which imports no other format.
What they share is in `base/`, and the findings that they report are in `findings.py`.
"""
