"""Which executions, with how many shots, in which tapes?"""
