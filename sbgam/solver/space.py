"""The coefficients of a fit at given smoothing parameters, as one vector, and their penalty."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sbgam.constraints.cone import Cone
from sbgam.passes.chunk import Predictor
from sbgam.passes.design import DesignMatrix
from sbgam.passes.marginals import are_few
from sbgam.passes.rows import MemoryRows
from sbgam.solver.matrices.arrowhead import Arrowhead
from sbgam.solver.matrices.links import Independent, links_of
from sbgam.solver.problem import MAX_COEFFICIENTS, Problem
from sbgam.terms.protocol import Component


class TooLargeError(ValueError):
    """The model's equations would not fit in memory."""


@dataclass(frozen=True)
class Space:
    """The vector follows the columns of `design`."""

    problem: Problem
    components: tuple[Component, ...]
    # What depends on the tables but not on the parameters, and so is shared with `at`.
    memory: dict[str, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    def at(self, components: Sequence[Component]) -> "Space":
        """The space of other components of the same terms."""
        other = Space(self.problem, tuple(components))
        if all(
            a.basis_matrix is b.basis_matrix
            for a, b in zip(components, self.components, strict=True)
        ):
            object.__setattr__(other, "memory", self.memory)
        return other

    @property
    def design(self) -> DesignMatrix:
        if "design" not in self.memory:
            tables = [component.basis_matrix for component in self.components]
            design = DesignMatrix(self.problem.slots, self.problem.block.size, tables)
            self._refuse_oversize(design)
            self.memory["design"] = design
        return self.memory["design"]

    def _refuse_oversize(self, design: DesignMatrix) -> None:
        """A term on a given grid, or on the paper's, counts for its grid points at most."""
        levels, size = design.block_shape
        blocked = levels * size
        others = design.size - blocked
        for each in self.components:
            term = each.term
            if each.block_penalty is not None or (term.options.gridsize and not term.levels):
                others -= max(term.line_count + each.size - len(each.basis.grid), 0)
        if others**2 + blocked * (others + size) <= MAX_COEFFICIENTS**2:
            return
        largest = max(self.components, key=lambda each: each.size * (each.term.levels or 1))
        factor = (
            f", and the largest grouping factor has {blocked:,} more. That factor may have any "
            "number of levels, if no series crosses them, but the first number times the sum of "
            f"both may not pass {MAX_COEFFICIENTS**2:,}"
        )
        raise TooLargeError(
            f"The model is too large to hold in memory: it has {others:,} coefficients"
            f"{factor if blocked else f', and the limit is {MAX_COEFFICIENTS:,}'}. The largest "
            f"smooth term is {largest.term.label}. Merge levels, or leave a term out."
        )

    @property
    def size(self) -> int:
        return self.design.size

    @property
    def linear(self) -> slice:
        return slice(0, self.problem.block.size)

    @property
    def smoothing(self) -> list[np.ndarray]:
        return [component.smoothing for component in self.components]

    @cached_property
    def positions(self) -> list[np.ndarray]:
        """Where all of each term's coefficients are, with a row per level if it is random."""
        return [
            np.hstack([np.arange(lines.start, lines.stop)[None], own]) if len(own) == 1 else own
            for lines, own in zip(self.problem.block.lines, self.design.own, strict=True)
        ]

    @cached_property
    def owned(self) -> list[np.ndarray]:
        """`positions`, after that of the term's constant if it may vanish with the term."""
        constants = self.problem.block.shrinking_constants
        return [
            np.append(constants[j], own)[None] if j in constants else own
            for j, own in enumerate(self.positions)
        ]

    def log_precision(self, j: int, smoothing: np.ndarray) -> np.ndarray:
        """Of what term j owns, for each row of `smoothing`."""
        component = self.components[j]
        logs = component.log_precision(smoothing)
        if j not in self.problem.block.shrinking_constants:
            return logs
        return np.hstack([component.log_constant_precision(smoothing), logs])

    def precision_of(self, j: int, component: Component) -> np.ndarray:
        """Of what term j owns, were it this component."""
        if j not in self.problem.block.shrinking_constants:
            return component.precision
        constant = component.log_constant_precision(component.smoothing[None])
        return np.append(np.exp(constant), component.precision)

    def from_lines(self, lines: np.ndarray) -> np.ndarray:
        """The vector of a model that has only the linear block."""
        return np.concatenate([lines, np.zeros(self.size - len(lines))])

    def carry(self, earlier: "Space", vector: np.ndarray) -> np.ndarray:
        """A vector of a space of priors, as nearly the same predictor here."""
        carried = self.from_lines(vector[self.linear])
        for j, (new, old) in enumerate(zip(self.components, earlier.components, strict=True)):
            carried[self.design.own[j]] = new.carry(old, vector[earlier.design.own[j]])
        return carried

    def predictor(self, vector: np.ndarray) -> Predictor:
        predictor, slots = self.design.predictor(vector), self.problem.slots
        for j, component in enumerate(self.components):
            if (slopes := component.bin_slopes) is not None:
                slot, bins = slots.places[j]
                rises = predictor.rises[slot]
                rises = predictor.rises[slot] = (
                    np.zeros(slots.sizes[slot]) if rises is None else rises
                )
                rises[bins] = slopes @ vector[self.design.parts[j]]
        return predictor

    @cached_property
    def precision(self) -> np.ndarray:
        """The prior precision of each coefficient, relative to the dispersion."""
        precision = self.from_lines(self.problem.ridge)
        for j, component in enumerate(self.components):
            precision[self.owned[j]] += self.precision_of(j, component)
        return precision

    @property
    def links(self) -> Independent:
        """The structure that `precision` multiplies."""
        if "links" not in self.memory:
            pairs = zip(self.design.own, (t.structure for t in self.problem.terms), strict=True)
            linked = [(own, structure) for own, structure in pairs if structure is not None]
            self.memory["links"] = links_of(linked, self.size)
        return self.memory["links"]

    @cached_property
    def penalties(self) -> list[tuple[slice, np.ndarray]]:
        """The block penalties of the terms that have one, and where they act."""
        pairs = zip(self.design.parts, self.components, strict=True)
        return [
            (part, each.block_penalty) for part, each in pairs if each.block_penalty is not None
        ]

    @cached_property
    def by_marginals(self) -> bool:
        """Whether its cross-products are to come from the `Marginals` of the weights."""
        problem, model = self.problem, self.problem.model
        plain = model.count == 1 and model.by_rows and not problem.errors.correlated
        held = isinstance(problem.rows, MemoryRows) and not problem.totals.sparse_chunks
        return (
            bool(self.penalties) and plain and held and are_few(problem.slots, problem.totals.rows)
        )

    @cached_property
    def cones(self) -> dict[int, Cone]:
        """By position, where the terms that have constraints must lie."""
        rows = {j: each.constraints for j, each in enumerate(self.components)}
        return {j: Cone(self.positions[j][0], own) for j, own in rows.items() if own is not None}

    @cached_property
    def cone(self) -> Cone | None:
        """All those constraints together, if they are in force."""
        if not self.cones or self.problem.statement.constraints == "lifted":
            return None
        columns = np.concatenate([each.columns for each in self.cones.values()])
        rows = sparse.block_diag([each.rows for each in self.cones.values()], format="csr")
        return Cone(columns, sparse.csr_array(rows))

    def penalty_gradient(self, vector: np.ndarray) -> np.ndarray:
        gradient = self.precision * self.links.times(vector)
        for part, matrix in self.penalties:
            gradient[part] += matrix @ vector[part]
        return gradient

    def matrix(self, gram: Arrowhead, blocks: Mapping[int, np.ndarray]) -> Arrowhead:
        """X′WX plus the penalties, and plus these further `blocks` for some terms."""
        matrix = self.links.penalized(gram, self.precision)
        matrix = matrix.in_full() if self.penalties else matrix
        for part, block in [
            *self.penalties,
            *((self.design.parts[j], b) for j, b in blocks.items()),
        ]:
            matrix.core[part, part] += block
        return matrix
