"""H_p and -H_q for peakons on a line or a circle, in O(N)."""

from pulsons.core.jit import elementary as ops
from pulsons.core.jit.values import Index, Number, Value, row, where
from pulsons.particles._forces.layout import Array, Field, Layout, Place
from pulsons.particles._forces.sorting import Order, along_line
from pulsons.particles._forces.structure import Numbers


class PeakonSums:
    """In the order of position, left[i] = decay[i] (left[i - 1] + p[i - 1]) sums the peakons behind i.

    `right` sums those ahead in the same way. K'(0) = 0, also between peakons that coincide.
    """

    def __init__(self, layout: Layout, order: Order, numbers: Numbers, length: Value | None) -> None:
        self.layout, self.order, self.width, self.length = layout, order, numbers.peakon_width, length
        self.peak = numbers.peak
        self.momenta, self.decay = layout.array(1), layout.array(1)
        #: Each side's sum, and the same without the peakons at this very place.
        self.left, self.right = layout.array(2), layout.array(2)

    def __call__(self, out: tuple[Array, Array], q: Field, p: Field, dt: Number) -> None:
        layout, x, per_width = self.layout, self.order.keys, 1.0 / self.width
        self.order.sort(along_line(q, self.length))
        self.order.gather(p, self.momenta)
        for index in layout.range(1, layout.count, layout.block):
            here = Place(index, is_block=not layout.paths_in_lanes)
            self.decay.write(here, [ops.exp((x.first(here.shifted(-1)) - x.first(here)) * per_width)])
        self._sweep(*self._around())

        def velocity(rank: Place) -> Value:
            return self.left.first(rank) + self.momenta.first(rank) + self.right.first(rank)

        def force(rank: Place) -> Value:
            return self.momenta.first(rank) * (self.left.at(rank)[1] - self.right.at(rank)[1]) * per_width

        self.order.scatter(Field(lambda rank: row([dt * self.peak * velocity(rank)])), out[0])
        self.order.scatter(Field(lambda rank: row([dt * self.peak * force(rank)])), out[1])

    def _around(self) -> tuple[Number, Number]:
        """What reaches the first peakon from the left, and the last from the right, by going round the circle."""
        if self.length is None:
            return 0.0, 0.0
        layout, last = self.layout, self.layout.count - 1
        forward, backward = (layout.variable(self._momentum(i)) for i in (0, last))
        for i in layout.range(1, layout.count):
            forward.set(ops.fma(forward.get(), self._decay(i), self._momentum(i)))
            backward.set(ops.fma(backward.get(), self._decay(last + 1 - i), self._momentum(last - i)))
        span = self.order.keys.first(Place(last)) - self.order.keys.first(Place(0))
        laps = ops.exp((span - self.length) / self.width) / (1.0 - ops.exp(-self.length / self.width))
        return laps * forward.get(), laps * backward.get()

    def _sweep(self, from_left: Number, from_right: Number) -> None:
        """Both ways in one loop, so that each hides the other's latency."""
        layout, last, x = self.layout, self.layout.count - 1, self.order.keys
        sums = [(layout.variable(start), layout.variable(start)) for start in (from_left, from_right)]
        self.left.write(Place(0), [from_left] * 2)
        self.right.write(Place(last), [from_right] * 2)
        for i in layout.range(1, layout.count):
            moves = [(self.left, i - 1, i, i), (self.right, last + 1 - i, last - i, last + 1 - i)]
            for (whole, apart), (out, before, here, link) in zip(sums, moves):
                whole.set(self._decay(link) * (whole.get() + self._momentum(before)))
                apart.set(where(x.first(Place(here)).equals(x.first(Place(before))), apart.get(), whole.get()))
                out.write(Place(here), [whole.get(), apart.get()])

    def _momentum(self, rank: Index) -> Value:
        return self.momenta.first(Place(rank))

    def _decay(self, rank: Index) -> Value:
        return self.decay.first(Place(rank))
