"""Watches for change that is too slow for the method, since tracking follows it.

Each channel has three views, all anchored to the warm-up: its level, its level against what its
fellows predict, and its noise. A view's limit lies well beyond the warm-up's habit, and widens with
time by as much as the warm-up showed the view to drift. Steady noise never stays that far out, so
the watch leaves the whole false-alarm budget to the method.
"""
