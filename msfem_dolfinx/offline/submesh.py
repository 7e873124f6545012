"""DOLFINx meshes of a few cells, on one rank, and the matrices that are assembled on them."""

import hashlib
import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import create_mesh
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..linalg.band import BandCholesky, BandLayout
from ..linalg.cholesky import Dissection
from ..mesh.numbering import node_ids
from ..mesh.periodic import unwrapped
from ..problem.forms import Forms, bind
from ..support.parallel import Array, Indices, Mask
from .subdomain import Subdomain

# Each submesh holds several of MPI's few thousand communicators.
KEPT_SUBMESHES = 12


def with_values(matrix: sparse.csr_array, values: Array) -> sparse.csr_array:
    """A matrix of the same pattern. SciPy's constructor would take longer than its product."""
    result = object.__new__(type(matrix))
    vars(result).update(vars(matrix), data=values)
    return result


class Submesh:
    """A mesh with its spaces, forms and band layout. Congruent patches take turns in it.

    It is built from the patch's own cells. `create_submesh` would cost in proportion to the
    parent mesh, and the offline stage would be quadratic.
    """

    def __init__(self, forms: Forms, cells: Indices, x: Array) -> None:
        self._forms, self._cells, self._places = forms, cells, Memo[Indices](8)
        self._mesh = mesh = create_mesh(MPI.COMM_SELF, cells, forms.geometry_element, x)
        self._V = V = fem.functionspace(mesh, forms.element)
        self._kappa = fem.Function(fem.functionspace(mesh, forms.kappa_element))
        self._weight = fem.Function(fem.functionspace(mesh, forms.cell_element))
        self._function = fem.Function(V)
        self.digest = hashlib.sha256(cells).digest()
        self.occupant: object = None
        self._bound: dict[int, fem.Form] = {}

        # DOLFINx renumbers cells and nodes; these lead back to the patch's numbers.
        self._node_of_dof, self._node_of_point = node_ids(V), mesh.geometry.input_global_indices
        self._cell_of_dof = np.empty(len(cells), dtype=np.intp)
        cell_dofs = self._weight.function_space.dofmap.list[:, 0]
        self._cell_of_dof[cell_dofs] = mesh.topology.original_cell_index
        self._matrix = fem.create_matrix(self._form(forms.stiffness, V, V))
        rows = np.repeat(self._node_of_dof, np.diff(self._matrix.indptr))
        columns = self._node_of_dof[self._matrix.indices]
        self._entries = np.argsort(rows * len(x) + columns)
        self._indices = columns[self._entries].astype(np.int32)
        self._indptr = np.searchsorted(rows[self._entries], np.arange(len(x) + 1)).astype(np.int32)
        arrays = (np.ones(len(self._indices)), self._indices, self._indptr)
        self._template = sparse.csr_array(arrays, (len(x), len(x)))
        self._layouts, self._dissections = Memo[BandLayout](8), Memo[Dissection](8)
        self.diagonal = np.flatnonzero((rows == columns)[self._entries])
        count, self.pieces = connected_components(self._template, directed=False)
        self.connected = count == 1

    def load(self, x: Array, kappa: Array) -> None:
        self.occupant = x
        self._mesh.geometry.x[:, : x.shape[1]] = x.take(self._node_of_point, axis=0)
        self._kappa.x.array[:] = kappa.take(self._cell_of_dof, axis=0).ravel()

    def matrix(self, compiled: "fem.forms.CompiledForm", weight: Array | None) -> sparse.csr_array:
        self._weight.x.array[:] = 1.0 if weight is None else weight[self._cell_of_dof]
        self._matrix.data[:] = 0.0
        fem.assemble_matrix(self._matrix, self._form(compiled, self._V, self._V))
        return self._sparse(self._matrix.data[self._entries])

    def summed(self, parts: list[sparse.csr_array], sizes: Indices) -> sparse.csr_array:
        """The sum of matrices that are assembled on consecutive runs of so many cells."""

        def places() -> Indices:
            (rows, columns), size = self._template.tocoo().coords, np.int64(len(self.diagonal))
            pairs = size * self._cells[:, :, None] + self._cells[:, None]
            runs = [np.unique(run) for run in np.split(pairs, np.cumsum(sizes)[:-1])]
            return np.searchsorted(size * rows + columns, np.concatenate(runs))

        values = np.concatenate([part.data for part in parts])
        return self._sparse(np.bincount(self._places.get(sizes.tobytes(), places), values))

    def volumes(self) -> Array:
        self._weight.x.array[:], volumes = 1.0, np.empty(len(self._node_of_dof))
        form = self._form(self._forms.lumped_mass, self._V)
        volumes[self._node_of_dof] = fem.assemble_vector(form).array
        return volumes

    def energy_density(self, functions: Array) -> Array:
        form = self._form(self._forms.energy_density, self._weight.function_space)
        density = np.zeros(len(self._cell_of_dof))
        for values in functions.T:
            self._function.x.array[:] = values[self._node_of_dof]
            fem.assemble_vector(density, form)
        result = np.empty_like(density)
        result[self._cell_of_dof] = density
        return result

    def layout(self, omitted: Mask | None) -> BandLayout:
        key = b"" if omitted is None else omitted.tobytes()
        return self._layouts.get(key, lambda: BandLayout(self._template, omitted=omitted))

    def dissection(self, x: Array, kept: Mask, omitted: Mask) -> Dissection:
        key = kept.tobytes() + omitted.tobytes()
        return self._dissections.get(key, lambda: Dissection(self._template, x, kept, omitted))

    def _form(self, compiled: "fem.forms.CompiledForm", *spaces: fem.FunctionSpace) -> fem.Form:
        if id(compiled) not in self._bound:
            forms = self._forms
            coefficients = {
                forms.kappa: self._kappa,
                forms.weight: self._weight,
                forms.function: self._function,
            }
            self._bound[id(compiled)] = bind(compiled, spaces, self._mesh, coefficients)
        return self._bound[id(compiled)]

    def _sparse(self, values: Array) -> sparse.csr_array:
        return with_values(self._template, values)


class Submeshes:
    """The submeshes that were used last, by their connectivity. Making this is collective."""

    def __init__(self, subdomain: Subdomain) -> None:
        self.subdomain, self.forms = subdomain, subdomain.nodal.forms
        # Compile while all ranks are here: a rank without patches would never ask.
        _ = self.forms.stiffness, self.forms.mass, self.forms.lumped_mass, self.forms.energy_density
        self._memo = Memo[Submesh](KEPT_SUBMESHES)
        self._cuts = Memo[tuple[Indices, Indices, Submesh]](KEPT_SUBMESHES)
        self.matrices = Memo[sparse.csr_array]()
        self._scratch = np.empty(len(subdomain.x), dtype=np.int32)

    def cut(self, cells: Indices) -> tuple[Indices, Indices, Submesh]:
        """The cells' nodes, how many of the cells touch each, and their submesh."""
        vertices = self.subdomain.cells.take(cells, axis=0)
        first = vertices[0, 0]
        # On a lattice, the numbers of a shifted patch are shifted too.
        offsets, touching, submesh = self._cuts.get(
            (vertices - first).tobytes(), lambda: self._cut(vertices)
        )
        return offsets + first, touching, submesh

    def _cut(self, vertices: Indices) -> tuple[Indices, Indices, Submesh]:
        ordered = np.sort(vertices, axis=None)
        starts = np.flatnonzero(np.diff(ordered, prepend=-1))
        nodes = ordered[starts].astype(np.intp)
        self._scratch[nodes] = np.arange(len(nodes))
        connectivity = self._scratch.take(vertices)
        submesh = self._memo.get(
            connectivity.tobytes(),
            lambda: Submesh(self.forms, connectivity, self.subdomain.x[nodes]),
        )
        return nodes - vertices[0, 0], np.diff(starts, append=len(ordered)), submesh


class Memo[T]:
    """The latest results, by digest. Two-phase media have many patches that are copies."""

    def __init__(self, room: int = 64) -> None:
        self._room, self._kept = room, dict[bytes, T]()

    def get(self, digest: bytes, work: Callable[[], T]) -> T:
        self._kept[digest] = result = self._kept.pop(digest) if digest in self._kept else work()
        if len(self._kept) > self._room:
            del self._kept[next(iter(self._kept))]
        return result


class Block(NamedTuple):
    """The fine cells of one coarse cell: their nodes in the subdomain, and `Patch`'s matrices."""

    nodes: Indices
    diffusion: sparse.csr_array
    stiffness: sparse.csr_array
    mass: sparse.csr_array


class Patch:
    """Some cells of a subdomain. Its vectors and matrices are indexed by its own nodes."""

    def __init__(self, submeshes: Submeshes, cells: Indices, centre: Array | None = None) -> None:
        """One that crosses a periodic side lies whole around `centre`, or around its first node."""
        subdomain, self._forms = submeshes.subdomain, submeshes.forms
        self.cells, self._subdomain, self._matrices = cells, subdomain, submeshes.matrices
        self.capacity = None if subdomain.capacity is None else subdomain.capacity[cells]
        self.nodes, touching, self._submesh = submeshes.cut(cells)
        self.x, self.kappa = subdomain.x.take(self.nodes, axis=0), subdomain.kappa[cells]
        self.x = unwrapped(self.x, self.x[0] if centre is None else centre, subdomain.grid.periods)
        self.cut = touching < subdomain.valence[self.nodes]
        self.pieces, self.diagonal = self._submesh.pieces, self._submesh.diagonal

    @cached_property
    def diffusion(self) -> sparse.csr_array:
        """∫ κ∇u·∇v."""
        return self._loaded().matrix(self._forms.stiffness, None)

    @cached_property
    def robin(self) -> sparse.csr_array | None:
        """The Robin matrix at these nodes, with the pattern of `diffusion`, unless it is zero."""
        whole = self._subdomain.robin
        if whole is None or not (whole.indptr[self.nodes + 1] > whole.indptr[self.nodes]).any():
            return None
        rows, columns = self.diffusion.tocoo().coords
        return with_values(self.diffusion, whole[self.nodes[rows], self.nodes[columns]])

    @cached_property
    def stiffness(self) -> sparse.csr_array:
        """∫ κ∇u·∇v and any Robin terms, without Dirichlet conditions."""
        if self.robin is None:
            return self.diffusion
        return with_values(self.diffusion, self.diffusion.data + self.robin.data)

    def storage(self) -> sparse.csr_array:
        """The problem's own M on these cells: with its capacity, and lumped if that is."""
        matrix = self.mass(self.capacity)
        if self._subdomain.problem.lumped:
            sums = np.add.reduceat(matrix.data, matrix.indptr[:-1])
            matrix.data[:] = 0.0
            matrix.data[self.diagonal] = sums
        return matrix

    def mass(self, weight: Array | None = None) -> sparse.csr_array:
        """∫ w u v, with one weight for each cell."""
        return self._loaded().matrix(self._forms.mass, weight)

    def volumes(self) -> Array:
        """∫ v."""
        return self._loaded().volumes()

    def assemble(self, form: Callable[..., ufl.Form]) -> sparse.csr_array:
        """Assemble the bilinear UFL form that `form(u, v, kappa)` returns."""
        return self._loaded().matrix(self._forms.custom(form), None)

    def energy_density(self, functions: Array) -> Array:
        """Σ ∇w·κ∇w over the columns w, at the midpoint of each cell."""
        return self._loaded().energy_density(functions)

    def factor(self, fixed: Mask, matrix: sparse.csr_array | None = None) -> BandCholesky:
        """Factor the stiffness, or a matrix with its pattern, with u = 0 at the `fixed` nodes."""
        matrix = self.stiffness if matrix is None else matrix
        # Leaving a rim out nearly halves a 3D band. A few pinned nodes are not worth a new layout.
        if 0.05 < fixed.mean() < 1:
            return BandCholesky(matrix, None, self._submesh.layout(fixed))
        return BandCholesky(matrix, fixed, self._submesh.layout(None))

    def block(self) -> Block:
        """Shifted copies share their matrices."""
        capacity = b"" if self.capacity is None else self.capacity.tobytes()
        storage = self._matrices.get(self._shape + capacity, self.storage)
        self.diffusion = self._matrices.get(self._medium, lambda: self.diffusion)
        return Block(self.nodes, self.diffusion, self.stiffness, storage)

    def apart_from(self, marked: Mask) -> Mask:
        """The nodes of those connected pieces that have no marked node."""
        if self._submesh.connected:
            return np.full(len(marked), not marked.any())
        return np.bincount(self.pieces, weights=marked)[self.pieces] == 0

    def digest(self, *arrays: np.ndarray) -> bytes:
        """Equal for patches that are shifted copies, the coefficients and these arrays included."""
        robin = [] if self.robin is None else [self.robin.data]
        return _hashed(self._medium, *robin, *map(_rounded, arrays))

    @cached_property
    def _medium(self) -> bytes:
        return _hashed(self._shape, *(a for a in (self.kappa, self.capacity) if a is not None))

    @cached_property
    def _shape(self) -> bytes:
        """Equal for patches whose cells are shifted copies."""
        x = self.x - self.x[0]
        exponent = math.frexp(float(abs(x).max()))[1]
        return _hashed(self._submesh.digest + str(exponent).encode(), _rounded(x * 2.0**-exponent))

    def _loaded(self) -> Submesh:
        if self._submesh.occupant is not self.x:
            self._submesh.load(self.x, self.kappa)
        return self._submesh


def _hashed(start: bytes, *arrays: np.ndarray) -> bytes:
    digest = hashlib.sha256(start)
    for array in arrays:
        digest.update(np.ascontiguousarray(array))
    return digest.digest()


def _rounded(array: np.ndarray) -> Array:
    """To ten digits, as a shift changes the last ones."""
    return np.rint(array * 2.0**33) + 0.0
