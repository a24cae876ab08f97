"""`detect.auto`: several views of a series, each judged against that series' own history.

`kernel.step` shows the way of one reading: `scaling` and `signals` make it a number to judge, each module in `views`
measures how odd that is, `tails` knows how odd it may be, and `severity` decides whether to disturb a person.
"""
