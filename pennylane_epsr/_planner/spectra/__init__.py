"""Which frequencies does a parameter have?

The generator of CRX has the `levels` −½, 0 and ½. Their gaps are its `spectrum`: the frequencies ½
and 1, and the bandwidth 1. `directions` finds that of many gates that move together, and `words`
writes a generator in Pauli words for reverse mode.
"""
