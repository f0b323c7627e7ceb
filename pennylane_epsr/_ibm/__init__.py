"""The device `epsr.ibm`, which sends all circuits of a call to IBM in one job.

PennyLane loads `entry`, the only file here that works without pennylane-qiskit. `ibm_device` is the
device. `splitting` cuts tapes into executions, `structures` takes the angles out of each, and
`placement` transpiles each structure once. `rows` gives each execution its rows, and `pubs` sorts
those into jobs. `submitting` sends a job and waits for it. The `account` keeps the jobs that nobody
has read, and counts the seconds of all jobs.
"""
