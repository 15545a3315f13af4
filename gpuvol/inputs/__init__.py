"""Turn a caller's arguments into what the samplers take, or say what is wrong with them.

Every X comes in through `recognize.recognize`, and every other argument through `checks`.
The *pool* is X seen as the n rows to choose from, each with d columns.
"""
