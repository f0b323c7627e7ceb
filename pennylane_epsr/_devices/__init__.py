"""What does this device accept and charge?

`providers` answers with the planner's record. For `ionq.qpu` it is

    Device(most_counts=4, per_job=None, threshold=500, exponentials={"Evolution"}, ...)

which says: a job holds any number of circuits, but all at one shot count, so use few counts. A
`target` adds how a derivative runs there, and a `mark` on a tape's shots says that it is ours.
`attributes` reads a plugin, and `ibm_options` says what the runtime's options mean. `tasks` guards
Braket's retries, and `errors` adds to a provider's messages. `pipelines` shows what the transforms
on a device make of a tape. `samplers` gives simulators independent shots. `legacy` keeps apart the
measurements that a device of the old interface would mix up.
"""
