"""FLOSS's flow with a network that reads the mixture once. It is ours, and not the paper's.

trunk    the heavy part: from the mixture alone to a candidate and features for each slot
coding   its two ends: from the spectrum to features, and from features to masks
head     the light part, run at every step: from a state and those to the velocity
method   the two losses and the scales
"""
