"""Do the asymptotics hold?"""
