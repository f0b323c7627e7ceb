"""How do tapes become records, and a schedule tapes?"""
