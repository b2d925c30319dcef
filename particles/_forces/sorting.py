"""The particles of each path in the order of a key."""

from pulsons.core.jit import elementary as ops
from pulsons.core.jit.values import INTEGER, TRUTH, Index, Value, row, where
from pulsons.particles._forces.layout import Array, Field, Layout, Place

#: Swaps for each particle after which insertion gives way to Shell's sort. Order that has nearly held needs fewer.
_PATIENCE = 8


def along_line(q: Field, length: Value | None) -> Field:
    """Positions as keys. On a circle they count from the first particle, so that going round changes no order."""
    if length is None:
        return q

    def wrapped(place: Place) -> Value:
        ahead = q.first(place) - q.first(Place(0))
        return ahead - length * ops.floor(ahead / length)

    return Field(lambda place: row([wrapped(place)]))


class Order:
    """Each sort starts from the last one's order, so it costs O(N) while that holds. Ties go by label."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.routine = layout, layout.routine
        self.keys, self.labels = layout.array(1), layout.array(1, element=INTEGER)
        self.labels.assign(Field(lambda place: row([layout.numbers(place)])))
        self.shuffled = self.routine.variable(False, TRUTH)

    def particle(self, rank: Place) -> Place:
        return Place(self.labels.first(rank))

    def gather(self, field: Field, out: Array) -> None:
        with self.routine.when(~self.shuffled.get()):
            out.assign(field)
        with self.routine.when(self.shuffled.get()):
            for rank in self.layout.singles():
                out.write(rank, field.at(self.particle(rank)))

    def scatter(self, ranked: Field, out: Array) -> None:
        with self.routine.when(~self.shuffled.get()):
            out.assign(ranked)
        with self.routine.when(self.shuffled.get()):
            for rank in self.layout.singles():
                out.write(self.particle(rank), ranked.at(rank))

    def sort(self, keys: Field) -> None:
        routine, count = self.routine, self.layout.count
        self.gather(keys, self.keys)
        gap, swaps_left = routine.variable(1, INTEGER), routine.variable(_PATIENCE * count, INTEGER)
        with routine.repeat() as done_if:
            for start in routine.range(gap.get(), count):
                rank = routine.variable(start, INTEGER)
                with routine.repeat() as placed_if:
                    placed_if((rank.get() < gap.get()) | (swaps_left.get() < 0))
                    wrong = self._out_of_order(rank.get() - gap.get(), rank.get())
                    placed_if(~wrong.any())
                    self._swap(rank.get() - gap.get(), rank.get(), wrong)
                    rank.add(-gap.get())
                    swaps_left.add(-1)
            gave_up = swaps_left.get() < 0
            done_if(gap.get().equals(1) & ~gave_up)
            gap.set(((where(gave_up, count, gap.get()) * 3) >> 3) | 1)  # odd gaps that shrink by 8/3, down to 1
            swaps_left.set(2**62)

    def _out_of_order(self, low: Index, high: Index) -> Value:
        (a, first), (b, second) = ((self.keys.first(Place(i)), self.labels.first(Place(i))) for i in (low, high))
        return (a > b) | (a.equals(b) & (first > second))

    def _swap(self, low: Index, high: Index, when: Value) -> None:
        self.shuffled.set(True)
        for array in (self.keys, self.labels):
            a, b = array.first(Place(low)), array.first(Place(high))
            array.write(Place(low), [where(when, b, a)])
            array.write(Place(high), [where(when, a, b)])
