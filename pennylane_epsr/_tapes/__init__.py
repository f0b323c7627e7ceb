"""How do the planner's packed tapes become PennyLane's, and their results its outputs?

`stacks` says what a device can take in one tape. `building`, `reversal` and `columns` make those
tapes, `batches` sorts them into calls to the device, and `results` brings what comes back to its
declared shapes. Under a noise model, `late_stacks` joins the tapes that the model has made.
"""
