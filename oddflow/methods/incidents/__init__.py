"""Incidents, in two steps.

Shards follow each series of each input on its own, as a *track*, and give an event when one opens or closes. No
track needs another input, so it does not matter that inputs lag each other. The merger takes all events in time
order and joins the tracks of one sensor into an incident, and the incidents of many sensors into a storm.
"""
