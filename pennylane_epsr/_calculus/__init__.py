"""Which weighted sum of shifted terms is each derivative?"""
