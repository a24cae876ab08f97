"""`detect.peers`, in two steps.

Shards reduce each series to one summary per bucket of time (`buckets`). Once the watermark has passed a bucket,
a group actor (`groups`) forms each group's reference from the summaries, and tests every member against it.
"""
