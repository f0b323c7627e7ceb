"""How does a tape become a problem for the planner, and a plan become tapes and results?

A `call` holds what is wanted, with the user's `options`. `prepare` and `forward` change a tape
before its forward pass. `labels` keeps odd wire labels from being misread, and `safe_observables`
does the same for products and multiples of sums.

On the way to the planner, a `circuit` lays out a tape's gates. `variables` says what the derivative
is taken in, and `averages` reads the measurements. `joined_wires` adds the terms that gates reach
only through the transforms on a device. `readout` checks that a measurement's parts meet its own
readout noise. `problems` makes the planner's record of it all.

On the way back, `stacks` says what a device can take in one tape. `building`, `reversal` and
`columns` make those tapes, and `batches` sorts them into calls to the device. Under a noise model,
`late_stacks` joins the tapes that the model has made. `results` brings what the device returns to
the plan's shapes. `blanks` gives placeholders in those shapes, and `linearity` uses such
placeholders to test the transforms that results pass through.
"""
