"""What does this device accept and charge?

`record.read` answers with one small record. For `ionq.qpu` it is

    Device(most_counts=4, per_job=None, exponentials={"Evolution"}, ...)

which says: a job holds any number of circuits, but all at one shot count, so use few counts.
`jobs` cuts a batch of tapes to fit such a device, and `shots` marks the tapes that it may cut.
"""
