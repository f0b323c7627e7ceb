"""Which executions, with how many shots, and how do their results sum to the derivative?"""
