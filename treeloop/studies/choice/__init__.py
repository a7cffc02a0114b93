"""The one way to choose a scheme: the model proposes, and a simulation decides.

The planner's scheme heads each short list, and is all that `run` and `simulate` use. `design` and
`compare` go on to try the whole list on the same draws.
"""
