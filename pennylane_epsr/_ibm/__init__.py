"""The device `epsr.ibm`, which sends all circuits of a call to IBM in one job.

PennyLane loads `entry`, the only file here that works without pennylane-qiskit. `ibm_device` is the
device. `splitting` cuts tapes into executions, `structures` takes the angles out of each, and
`placement` transpiles each structure once. `pubs` turns the executions into rows of angles, and
`submitting` sends those and waits for the results.
"""
