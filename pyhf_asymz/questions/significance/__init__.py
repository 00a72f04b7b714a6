"""What Z0 do we expect, or observe?"""
