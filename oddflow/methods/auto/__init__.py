"""`detect.auto`: several views of a series, each judged against that series' own history."""
