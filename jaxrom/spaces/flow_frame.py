"""The aligned space on a mesh: each run's map is the flow of a velocity field."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrom.core.arrays import added, dot, safe_sqrt
from jaxrom.core.hints import Numbers, Step
from jaxrom.core.modules import replace
from jaxrom.geometry.tracking import Tracker
from jaxrom.spaces.aligned import AbstractDecodedBlend
from jaxrom.spaces.clocks import hats_at
from jaxrom.spaces.dictionary import Dictionary
from jaxrom.spaces.space import combine


class SlipWall(eqx.Module):
    """Nodes at which a vector lies along the boundary in every run.

    Attributes:
        fields: the vector's components.
    """

    fields: Int[Array, " axes"]
    nodes: Int[Array, " nodes"]
    normals: Float[Array, "runs axes nodes"]

    def __call__(self, state: Array, q: Array, runs: Float[Array, "runs fields n"]) -> Array:
        """The state, with the normal component blended where it is and not carried there."""
        at, normal = (self.fields[:, None], self.nodes[None]), combine(q, self.normals)
        normal /= safe_sqrt(jnp.sum(normal**2, axis=0, keepdims=True))
        through = dot(q, jnp.sum(runs[:, *at] * self.normals, axis=1))
        return state.at[at].add(normal * (through - jnp.sum(state[at] * normal, axis=0))[None])


class FlowFrame(AbstractDecodedBlend):
    """sum q_j in_place_j + mobility * (sum q_j aligned_j after the flow of -sum q_j v_j).

    The velocities are tangent to every boundary. So is any blend of them, and its flow is
    one-to-one for weights of either sign.

    Attributes:
        modes: the velocity fields at each of the steps `frames`; between those they are blended.
        coefficients: how much of each a run has.
        aligned: the runs in reference coordinates.
        mobility: 1 where waves pass, and 0 where the runs are better blended as they lie.
        in_place: the rest of each run, with what it loses on its way there and back.
        corrections: further values, whose amounts follow the weights. They are at the vertices in
            reference coordinates if they are `carried`, and else at the mesh's points.
        first: the vertex of the mesh's first point.
        held: the values that stay as they are: all runs have the same on that whole boundary.
        bounds: the least and the greatest value of each field, where all runs reach the same.
    """

    dictionary: Dictionary
    tracker: Tracker
    modes: Float[Array, "frames modes vertices d"]
    coefficients: Float[Array, "frames runs modes"]
    aligned: Float[Array, "instants runs vertices fields"]
    mobility: Float[Array, "instants n"]
    in_place: Float[Array, "instants runs fields n"]
    corrections: Float[Array, "corrections places fields"]
    held: Bool[Array, "fields n"]
    bounds: Float[Array, "2 fields"]
    walls: tuple[SlipWall, ...]
    frames: tuple[int, ...] = eqx.field(static=True)
    first: int = eqx.field(static=True)
    carried: bool = eqx.field(static=True, default=True)

    @property
    def room(self) -> int:
        (count, axes), corners = self.tracker.vertices.shape, self.tracker.corners.shape[1]
        values = len(self.tracker.home) * corners**2 * axes + count * (axes + 2) * self.shape[0]
        # Each call reads all the corrections, which repays a batch of several times the cache.
        return values // 4 if len(self.corrections) else values

    def select(self, members: Numbers) -> "FlowFrame":
        """The space of some runs, by index, with their maps unchanged."""
        index = jnp.asarray(members)
        return replace(
            self,
            dictionary=self.dictionary.select(members),
            coefficients=self.coefficients[:, index],
            aligned=self.aligned[:, index],
            in_place=self.in_place[:, index],
            walls=tuple(replace(wall, normals=wall.normals[index]) for wall in self.walls),
        )

    def start(self, weights: Array) -> Array:
        return jnp.pad(weights, (0, len(self.corrections)))

    def uncorrected(self) -> "FlowFrame":
        return replace(self, corrections=self.aligned[0, :0], carried=True)

    def velocity(self, q: Array, step: Step) -> Float[Array, "vertices d"]:
        """The field whose flow takes reference coordinates to a blend's own."""
        shares = hats_at(jnp.asarray(self.frames, q.dtype), jnp.asarray(step, q.dtype))
        amounts = shares[:, None] * jnp.sum(q[None, :, None] * self.coefficients, axis=1)
        return combine(amounts.ravel(), self.modes.reshape(-1, *self.modes.shape[2:]))

    def _instant(self, q: Array, slot: Array, step: Step) -> Array:
        own, runs = slice(self.first, self.first + self.shape[1]), self.dictionary.snapshots[slot]
        q, amounts = q[: len(runs)], q[len(runs) :]
        places = self.tracker.flow(-self.velocity(q, step)).some(own)
        # Where a user's program closes over these, XLA would transpose them as it compiles.
        aligned, corrections = jax.lax.optimization_barrier((self.aligned, self.corrections))
        state = self.tracker.read(combine(q, aligned[slot]), places).T
        state = self.mobility[slot][None] * state + combine(q, self.in_place[slot])
        if len(amounts):
            change = combine(amounts, corrections)
            state += (self.tracker.linear(change, places) if self.carried else change).T
        for wall in self.walls:
            state = wall(state, q, runs)
        low, high = self.bounds[..., None]
        state = jnp.where(state < low, low, jnp.where(state > high, high, state))
        return jnp.where(self.held, runs[0], state)

    def decode(
        self, q: Array, step: Step, cells: Array | None = None, stored: bool = False
    ) -> Array:
        instants = self.dictionary.around(step, stored)
        state = added(weight * self._instant(q, slot, own) for slot, own, weight in instants)
        return state if cells is None else state[:, cells]
