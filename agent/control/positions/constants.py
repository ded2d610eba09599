"""Every constant of the choice of positions, with its unit and reason."""

# Wear
OPERATION_KWH = 0.5  # about five cents: an overhaul's price over the operations between two
MEMORY_S = 1800.0  # a spell of broken cloud. Positions serve its range, and must pay within it.
REVERSAL = 4.0  # times the price, for a step that undoes a move within the memory
DAY_S = 86400.0  # a budget holds over any such span

# The operating points that positions must serve
RESOLUTION_S = 60.0  # of the memory, which bounds its size at any interval
ALIKE = 0.02  # of the sun and the load together: an extreme this near the present adds nothing
LEAST_WEIGHT = 0.02  # a share of the time: what was seen once may come again
# The price of a violation at an extreme, as a share of its price now. Where the agent sees a change
# before it acts, that is only the wear of following it. Otherwise the limit will really be passed.
RISK_IF_SEEN, RISK_IF_UNSEEN = 0.01, 0.3
BAND_SHARE = 0.25  # of the span between a bus's limits, so that its margins leave room for a step

# When to search
PERIOD_S = 900.0  # between searches, while something could be gained and nothing gets worse
WORSE_PU = 5e-4  # a growth of a slack that calls for a search at once; twice this, of a margin
WORSE_COST = 1.5  # times the cost that the last search left: above it, the excess is summed

# Devices that do not move
PATIENCE_S = 20.0  # a mechanism takes some seconds for a step
PATIENCE = 3  # decisions: a command or two may be lost
READING = 0.3  # of a step: how far a reported position may be from the true one
