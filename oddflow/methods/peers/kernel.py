"""Judges one group in one bucket after another.

Each member's value, put back through its own relation, is an estimate of what the group has in common. The median
of those is the reference, so it stays put when members of other levels and sizes come and go.
"""

import math
from typing import Any

import numpy as np

from oddflow.methods.peers.buckets import turn
from oddflow.methods.peers.evidence import ALARM, CHANCE, CLIP, RECENT, SUSPECT, remember, score_of, weigh
from oddflow.methods.peers.order import median, select
from oddflow.methods.peers.relation import ANGLE_SCALE, WARM_UP, YOUNG, is_explained, learn
from oddflow.methods.peers.signals import ANGLE, AUTO, GAUGE, classify, observe, value_of
from oddflow.records.compiled import Array, kernel, kernel_helper
from oddflow.records.times import DAY, HOUR

FEWEST = 3
# A residual below this share of the series' standard deviation is no trouble, however closely it usually follows.
FLOOR, ALIKE_FLOOR = 0.15, 0.05
# With `alike`, the usual residual is at least this many times the median member's lasting difference.
ALIKE_MARGIN = 7.0
# Buckets' worth of doubt in a new relation: weather lasts, so the first days show few of its kinds.
DOUBT = 72.0
# A member is alone if it moves this many times as much as the livelier quarter of its group, each measured by
# its own usual movement. The group is astir if that quarter moves `ASTIR` times as much as usual.
APART, ASTIR = 2.5, 1.25
# For a normal distribution, the standard deviation over the mean and over the median absolute deviation.
PER_MEAN, PER_MEDIAN = 1.25, 1.48

# What became of a summary.
LATE, FEW, LEARNING, UNEXPLAINED, JUDGED = range(5)
# What it says of an excursion in its bucket.
UNKNOWN, SHARED, ALONE = range(3)

MEMBER = np.dtype(
    [
        *((name, np.int64) for name in ("time", "signal")),
        *((name, np.float64) for name in ("value", "others", "usual_movement")),  # in its previous bucket
    ]
)
VERDICT = np.dtype(
    [
        *((name, np.float64) for name in ("value", "expected", "width", "score")),
        *((name, np.int64) for name in ("since", "neighbours")),
        *((name, np.uint8) for name in ("status", "company", "signal")),
        # Between the passes over a bucket. `estimate` is of the reference, and `scale` the member's deviation.
        *((name, np.bool_) for name in ("explained", "active", "trusted")),
        *((name, np.float64) for name in ("estimate", "slope", "centre", "scale", "movement")),
    ],
    align=True,
)
DESCRIPTION = np.dtype([("row", np.int64), ("level", np.float64), ("products", np.float64, (4, 4))])


@kernel_helper
def _prepare(
    verdict: Any, summary: Any, member: Any, relation: Any, signal: int, alike: bool, hour: int
) -> None:
    """Work out a member's line, and its estimate of the reference."""
    angle, grown = signal == ANGLE, relation.count >= YOUNG
    verdict.explained = grown and (alike or is_explained(relation, angle))
    verdict.slope = relation.xy / relation.xx if verdict.explained and not (alike or angle) else 1.0
    verdict.centre = relation.x if alike else relation.y + (relation.profile[hour] if hour >= 0 else 0.0)
    verdict.scale = ANGLE_SCALE if angle else math.sqrt(relation.xx if alike else relation.yy)
    verdict.estimate = relation.x + (verdict.value - verdict.centre) / verdict.slope
    verdict.movement = 0.0
    if relation.count and signal == GAUGE:
        verdict.movement = max(summary.high, member.value) - min(summary.low, member.value)
    elif relation.count:
        verdict.movement = abs(turn(verdict.value - member.value) if angle else verdict.value - member.value)


@kernel_helper
def _reference(
    verdicts: Array, first: int, end: int, rows: Array, relations: Array, evidence: Array, angle: bool, room: Array
) -> tuple[float, float, float, int]:  # fmt: skip
    """The median estimate, the same without one from above and from below it, and how many members it rests on."""
    count = 0
    # Who is trusted: explained members under no suspicion; failing that, all that are known and sound; or else all.
    for leniency in range(3):
        count, east, north = 0, 0, 0
        for i in range(first, end):
            verdict, own = verdicts[i], evidence[rows[i]]
            sound = relations[rows[i]].count > 0 and not own.faulty
            verdict.trusted = verdict.status > FEW and (
                leniency == 2 or (sound and (leniency == 1 or (verdict.explained and own.most < SUSPECT)))
            )
            if verdict.trusted:
                room[count] = verdict.estimate
                count += 1
                if angle:  # Whole numbers, whose sum does not depend on the members' order.
                    east += int(1e6 * math.sin(math.radians(verdict.estimate)))
                    north += int(1e6 * math.cos(math.radians(verdict.estimate)))
        if count >= FEWEST - leniency:
            break
    if angle:
        centre = math.degrees(math.atan2(east, north))
        for i in range(count):
            room[i] = centre + turn(room[i] - centre)
    lower = 0.5 * (select(room, count, (count - 2) // 2) + select(room, count, (count - 1) // 2))
    upper = 0.5 * (select(room, count, count // 2) + select(room, count, (count + 1) // 2))
    return median(room, count), lower, upper, count


@kernel_helper
def _usual_error(
    verdicts: Array, first: int, end: int, rows: Array, relations: Array, alike: bool, room: Array
) -> float:
    """The median member's usual residual: as a share of its standard deviation, or with `alike` as it is."""
    usual = 0.0
    for lasting in range(2 if alike else 1):
        count = 0
        for i in range(first, end):
            verdict, relation = verdicts[i], relations[rows[i]]
            if verdict.status > FEW and verdict.explained and (alike or verdict.scale > 0):
                error = ALIKE_MARGIN * abs(relation.y - relation.x) if lasting else PER_MEAN * relation.error
                room[count] = error if alike else error / verdict.scale
                count += 1
        usual = max(usual, median(room, count))
    return usual


@kernel_helper
def _expect(verdict: Any, relation: Any, reference: float, usual: float, angle: bool, alike: bool) -> None:
    """Set the expected value, and as `width` the residual that is usual for it."""
    away = reference - relation.x
    verdict.expected = verdict.centre + verdict.slope * away
    if angle:
        verdict.expected = verdict.value - turn(verdict.value - verdict.expected)
    if alike:
        width = max(usual, ALIKE_FLOOR * verdict.scale)
    else:
        width = max(PER_MEAN * relation.error, max(usual, FLOOR) * verdict.scale)
    # A line is less sure far from where it was learnt.
    reach = 0.0 if angle or relation.xx == 0 else min(away * away / relation.xx, 16.0)
    width *= math.sqrt(1 + DOUBT / max(relation.count, YOUNG) * (1 + reach))
    verdict.width = max(width, 1e-9 * abs(verdict.expected), 1e-300)


@kernel_helper
def _test(
    verdict: Any, evidence: Any, relation: Any, time: int, every: int, angle: bool, alike: bool
) -> None:
    residual = verdict.value - verdict.expected
    swing = 0.0 if angle else verdict.expected - (relation.x if alike else relation.y)
    afresh = evidence.most <= CHANCE
    weigh(evidence, residual / verdict.width, swing / verdict.scale if verdict.scale > 0 else 0.0)
    if evidence.most > CHANCE:
        if afresh:
            evidence.since = time - every
        remember(evidence, afresh, swing, (time - evidence.since) / DAY, residual)


@kernel_helper
def _learn(
    verdict: Any, member: Any, relation: Any, reference: float, others: float, angle: bool, hour: int
) -> None:
    residual, dx, dy = verdict.value - verdict.expected, others - member.others, verdict.value - member.value
    if relation.count == 0:
        dx = dy = 0.0
    elif relation.count >= YOUNG // 4 and verdict.scale > 0:  # One wild value must not spoil weeks.
        settled = verdict.explained and relation.count >= 2 * YOUNG
        limit = CLIP * (verdict.width if settled else max(verdict.width, verdict.scale))
        residual, dy = (
            min(max(residual, -limit), limit),
            min(max(dy, -CLIP * verdict.scale), CLIP * verdict.scale),
        )
    value = verdict.expected + residual
    if angle:  # Only the offset is learnt.
        value = verdict.centre - relation.x + residual
        reference = 0.0
    learn(relation, reference, value, dx, dy, residual, hour)


@kernel
def judge(
    summaries: Array, ends: Array, rows: Array, group_rows: Array,
    groups: Array, members: Array, relations: Array, saved: Array, evidence: Array, blank: tuple[Array, Array],
    wanted: int, alike: bool, every: int, verdicts: Array, descriptions: Array, room: Array,
) -> int:  # fmt: skip
    """Write a verdict for each summary, and return how many `descriptions` of faults were written.

    The summaries are sorted by time and group; `ends` are where those of one group and bucket end.
    """
    described = end = 0
    for run in range(len(ends)):
        first, end = end, ends[run]
        group, time = groups[group_rows[first]], summaries[first].time
        if group.buckets and time <= group.time:
            continue
        group.time, group.buckets = time, group.buckets + 1
        for i in range(first, end):
            observe(group, summaries[i])
        signal = group.signal = classify(group) if wanted == AUTO else wanted
        angle = signal == ANGLE
        hour = time % DAY // HOUR if HOUR <= every <= DAY // 2 and not alike else -1

        present = zeros = 0
        for i in range(first, end):
            verdict, row = verdicts[i], rows[i]
            member = members[row]
            if member.signal and member.time == time:
                continue
            if member.signal != signal or summaries[i].restart:
                relations[row], evidence[row] = blank[0][0], blank[1][0]
            member.time, member.signal = time, signal
            verdict.value, verdict.signal, verdict.status = value_of(summaries[i], signal), signal, FEW
            verdict.expected = verdict.width = verdict.score = math.nan
            if abs(verdict.value) < 1e150:
                verdict.status = LEARNING
                _prepare(verdict, summaries[i], member, relations[row], signal, alike, hour)
                present += 1
                zeros += verdict.value == 0
        if present < FEWEST:
            for i in range(first, end):
                verdicts[i].status = min(verdicts[i].status, FEW)
        else:
            reference, lower, upper, trusted = _reference(
                verdicts, first, end, rows, relations, evidence, angle, room
            )
            usual = _usual_error(verdicts, first, end, rows, relations, alike, room)

            # When the sound members disagree, as in a local storm, more disagreement is allowed.
            count = 0
            for i in range(first, end):
                verdict, relation = verdicts[i], relations[rows[i]]
                if verdict.status > FEW:
                    # Zero among zeros, as of a panel at night, says nothing about a sensor.
                    verdict.active = verdict.value != 0 or 2 * zeros <= present or angle
                    _expect(verdict, relation, reference, usual, angle, alike)
                    if relation.count >= WARM_UP:
                        verdict.status = JUDGED if verdict.explained else UNEXPLAINED
                    if verdict.status == JUDGED and verdict.active and not evidence[rows[i]].faulty:
                        room[count] = abs(verdict.value - verdict.expected) / verdict.width
                        count += 1
            unrest = max(1.0, PER_MEDIAN * median(room, count))

            count = 0
            for i in range(first, end):
                verdict, member = verdicts[i], members[rows[i]]
                if verdict.status > FEW and relations[rows[i]].count:
                    moved, before = verdict.movement, member.usual_movement
                    verdict.movement = moved / before if before > 0 else (APART * APART if moved else 0.0)
                    weight = 1 / min(relations[rows[i]].count, WARM_UP)
                    member.usual_movement += weight * ((min(moved, 5 * before) if before else moved) - before)
                    room[count] = verdict.movement
                    count += 1
            stir = select(room, count, 3 * (count - 1) // 4) if count >= FEWEST else 0.0

            for i in range(first, end):
                verdict, row = verdicts[i], rows[i]
                member, own, relation = members[row], evidence[row], relations[row]
                if verdict.status <= FEW:
                    continue
                others = reference
                if verdict.trusted:
                    above, below = verdict.estimate >= reference, verdict.estimate <= reference
                    others += (lower - reference) * above + (upper - reference) * below
                verdict.neighbours = trusted - verdict.trusted
                verdict.width *= unrest / summaries[i].sensitivity
                if relation.count >= YOUNG // 4 and verdict.active:
                    strays = (
                        verdict.explained and abs(verdict.value - verdict.expected) > CLIP * verdict.width
                    )
                    if strays or verdict.movement > APART * max(stir, 1.0):
                        verdict.company = ALONE
                    elif stir > ASTIR or verdict.status == JUDGED:
                        verdict.company = SHARED
                if verdict.active and verdict.status == JUDGED:
                    was_suspect, was_faulty = own.most >= SUSPECT, own.faulty
                    _test(verdict, own, relation, time, every, angle, alike)
                    if own.most >= SUSPECT and not was_suspect:
                        saved[row] = relation
                    own.untold += 1
                    if own.most == ALARM and (own.untold >= RECENT or not was_faulty):
                        # Forget what was learnt of the fault before it was found.
                        relations[row] = saved[row]
                        description = descriptions[described]
                        description.row, description.level = i, relation.x if alike else relation.y
                        for term in range(16):
                            description.products[term // 4, term % 4] = own.products[term // 4, term % 4]
                        own.untold, described = 0, described + 1
                elif verdict.status == UNEXPLAINED:
                    evidence[row] = blank[1][0]
                if verdict.active and not own.faulty:
                    _learn(verdict, member, relation, reference, others, angle, hour)
                if not verdict.active:
                    verdict.expected = 0.0
                member.value, member.others = verdict.value, others
        for i in range(first, end):
            verdict, own = verdicts[i], evidence[rows[i]]
            if verdict.status == JUDGED or (verdict.status == FEW and own.faulty):
                verdict.score, verdict.since = score_of(own), own.since
    return described
