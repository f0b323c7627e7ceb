"""Which gates can move, and which terms does each reach?"""
