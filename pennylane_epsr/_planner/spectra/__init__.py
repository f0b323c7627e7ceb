"""From an operator to its frequencies or its bandwidth.

The generator of CRX has the `levels` −½, 0 and ½. Their gaps are its `Spectrum`: the frequencies ½
and 1, and the bandwidth 1.
"""
